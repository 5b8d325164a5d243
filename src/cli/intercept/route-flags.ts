import { parseMatchers } from "../../shared/net/routing/matcher-flags.ts";
import type { RouteRule } from "../../shared/net/routing/rule.ts";
import type { DaemonInterceptRequest } from "../../shared/protocol/daemon/api.ts";
import { UserError, usageError } from "../../shared/util/errors.ts";
import { quoted } from "../../shared/util/text.ts";
import { parseLocalAddress, parsePortFlags } from "../arguments.ts";
import type { FlagValues } from "../command.ts";
import type { AttachedDaemon } from "../connect/attach.ts";
import type { MATCHING_FLAGS } from "./intercept-flags.ts";

export type MatchFlags = FlagValues<typeof MATCHING_FLAGS>;

/** Parses the routing rule, except for its key, which may come from the connection. */
export function parseMatching(flags: MatchFlags): Omit<RouteRule, "key"> {
  const { match, all = false } = flags;
  const matchers = parseMatchers(flags);
  if (match === "any" || matchers.length > 0) return { matchers, match, all };
  throw usageError("--match all needs matchers.", "Add some, such as --header; or use --all to take every request.");
}

export interface RemoteFlags {
  to?: string;
  port?: string[];
  remote?: string;
  cleanup?: boolean;
}

type Ports = DaemonInterceptRequest["ports"];

const REMOTE = /^(?:(pods?|po)\/|(?:svc|services?)\/|http:\/\/)?((?:[\w.-]+|\[[\da-f:.]+\]):\d+)\/?$/i;

/**
 * Parses where each port's requests go: to the port's own local address if it has one, or else to `--to` or `--remote`.
 */
export function parseInterceptTargets({ to, port = [], remote, cleanup }: RemoteFlags): Ports {
  const [, pod, address] = REMOTE.exec(remote ?? "") ?? [];
  if (remote !== undefined && address === undefined) {
    throw usageError(`${quoted(remote)} is not an address in the cluster.`, "Write it as HOST:PORT or pod/NAME:PORT.");
  }
  if (cleanup && !pod) throw usageError("--cleanup deletes a pod, so it needs --remote pod/NAME:PORT.");
  if (address === undefined) return parsePortFlags(port, to);
  if (port.some((text) => text.includes("="))) {
    throw usageError("With --remote, a --port cannot have a local address.", "Intercept that port on its own.");
  }
  const target = { ...parseLocalAddress(address), remote: pod ? ("pod" as const) : ("host" as const) };
  return parsePortFlags(port, address).map((each) => ({ ...each, to: target }));
}

/** Marks the --remote pod for deletion when the intercept ends. Throws now if the user could not delete it. */
export async function withPodCleanup(attached: AttachedDaemon, namespace: string, ports: Ports): Promise<Ports> {
  const [{ kubeConfigOfConnection }, { withKube }, { PODS }] = await Promise.all([
    import("../connect/connection-config.ts"),
    import("../connect/resolve-config.ts"),
    import("../../shared/kube/objects.ts"),
  ]);
  const name = ports[0]?.to.host ?? "";
  const cleanup = await withKube(await kubeConfigOfConnection(attached), async ({ client }) => {
    const [pod, mayDelete] = await Promise.all([
      client.get(PODS, namespace, name),
      client.can({ verb: "delete", group: "", resource: "pods", namespace, name }),
    ]);
    if (!pod) throw new UserError(`There is no pod "${name}" in the namespace ${namespace}.`);
    if (mayDelete) return pod.metadata.uid;
    throw new UserError(`You may not delete pods in the namespace ${namespace}.`, { hint: "Leave out --cleanup." });
  });
  return ports.map((each) => ({ ...each, to: { ...each.to, cleanup } }));
}
