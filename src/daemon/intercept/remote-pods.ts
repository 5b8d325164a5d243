import { KubeClient } from "../../shared/kube/client/client.ts";
import { PODS } from "../../shared/kube/objects.ts";
import type { AgentAccess } from "../../shared/tunnel/access.ts";
import { messageOf } from "../../shared/util/errors.ts";
import type { WantedRoute } from "./intercepts.ts";

/**
 * Deletes the pods that the routes which have `ended` were to take with them, unless a route that stays uses the same
 * pod: that one inherits the duty. Resolves to a sentence for each pod that is left behind.
 */
export async function deleteRemotePods(
  access: AgentAccess,
  ended: WantedRoute[],
  staying: WantedRoute[],
): Promise<string[]> {
  const doomed = new Map<string, { namespace: string; name: string }>();
  for (const { divert, to } of ended) {
    if (to.cleanup === undefined) continue;
    const heir = staying.find((each) => each.divert.namespace === divert.namespace && each.to.host === to.host);
    if (heir?.to.remote === "pod") heir.to.cleanup = to.cleanup;
    else doomed.set(to.cleanup, { namespace: divert.namespace, name: to.host });
  }
  const warnings = [...doomed].map(([uid, { namespace, name }]) =>
    deletePod(access, namespace, name, uid).then(
      () => [],
      (error: unknown) => [`The pod ${name}.${namespace} was not deleted. ${messageOf(error)}`],
    ),
  );
  return (await Promise.all(warnings)).flat();
}

/** Another pod that has taken the name since is not ours to delete. */
async function deletePod(access: AgentAccess, namespace: string, name: string, uid: string): Promise<void> {
  if (!access.kube) throw new Error("This connection has no Kubernetes credentials.");
  const { target, credential } = await access.kube();
  const client = new KubeClient(target, { credential });
  try {
    if ((await client.get(PODS, namespace, name))?.metadata.uid === uid) await client.delete(PODS, namespace, name);
  } finally {
    client.close();
  }
}
