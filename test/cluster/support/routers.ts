import type { Namespace } from "./namespace.ts";
import type { Peer } from "./peer.ts";

/** Lists the pods of the workload `app` that are not being deleted. */
export async function podsOf(namespace: Namespace, app: string) {
  const { items } = await namespace.get("pods", "--selector", `app=${app}`);
  return items.filter(({ metadata }) => !metadata.deletionTimestamp);
}

/** Names the ephemeral containers of each pod of the workload `app`. */
export async function attachedTo(namespace: Namespace, app: string): Promise<string[][]> {
  return (await podsOf(namespace, app)).map(({ spec }) => (spec.ephemeralContainers ?? []).map(({ name }) => name));
}

/** Whether a new connection to `host` passes neither a router nor the agent, so that the pod sees its real caller. */
export async function isDirect(caller: Peer, host: string) {
  const [{ from }, address] = await Promise.all([caller.request(`http://${host}/from`), caller.address()]);
  if (!from) throw new Error(`${host} did not say who called it`);
  return from === address;
}
