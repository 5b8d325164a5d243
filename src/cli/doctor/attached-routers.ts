// Stops attached routers that no agent uses, for `cleanup` and `agent uninstall`. Kubernetes can neither remove nor stop an
// ephemeral container, so each router is asked to exit, over the same kind of link that an agent opens.
import type { Duplex } from "node:stream";
import type { KubeClient } from "../../shared/kube/client/client.ts";
import { type Cluster, unlessForbidden } from "../../shared/kube/cluster.ts";
import { PODS, type Pod } from "../../shared/kube/objects.ts";
import { portForward } from "../../shared/kube/port-forward/port-forward.ts";
import { Mux } from "../../shared/net/multiplexer/multiplexer.ts";
import { ROUTER_API, ROUTER_OWNER_API, ROUTER_PROTOCOLS } from "../../shared/protocol/router/api.ts";
import { writeStreamHeader } from "../../shared/protocol/tunnel/stream-header.ts";
import type { AgentScope } from "../../shared/resources/agent-settings.ts";
import { attachedRouters, isContainerRunning } from "../../shared/resources/router/containers.ts";
import { within } from "../../shared/util/async.ts";
import { messageOf, UserError } from "../../shared/util/errors.ts";
import { Peer } from "../../shared/util/rpc.ts";
import { pluralize } from "../output/text.ts";

/** Reaches pods with the user's own Kubernetes credentials. */
interface PodDialer {
  cluster: Cluster;
  /** Connects to a port on the pod's loopback address. */
  connect(pod: Pod, port: number): Promise<Duplex>;
}

/** What became of one running router. */
export interface RouterOutcome {
  namespace: string;
  pod: string;
  container: string;
  state: "stopped" | "in-use" | "unreachable";
  /** Why it is unreachable, as a full sentence. */
  reason?: string;
}

const CONNECT_MS = 10_000;
const RESPONSE_MS = 5000;
/** Each link is a connection to the API server, so only this many are open at once. */
const MAX_LINKS = 16;

export function podDialer(client: KubeClient): PodDialer {
  return {
    cluster: client,
    connect: ({ metadata }, port) =>
      portForward(client, metadata.namespace, metadata.name, port, AbortSignal.timeout(CONNECT_MS)),
  };
}

/** Lists the pod's attached routers whose containers run. It can have several, if an earlier one froze. */
export function runningRouters(pod: Pod): ReturnType<typeof attachedRouters> {
  return attachedRouters(pod).filter(({ name }) => isContainerRunning(pod, name));
}

/** A router refuses to stop while an agent uses it. A namespace whose pods the user may not list is left out. */
export async function stopAttachedRouters(dialer: PodDialer, scope: AgentScope): Promise<RouterOutcome[]> {
  const lists = (scope === "all" ? [undefined] : scope).map((namespace) =>
    unlessForbidden(dialer.cluster.list(PODS, { namespace })),
  );
  const pods = (await Promise.all(lists)).flatMap((list) => list ?? []);
  const routers = pods
    .filter(({ metadata }) => !metadata.deletionTimestamp)
    .flatMap((pod) => runningRouters(pod).map((router) => ({ pod, ...router })));

  const stop = async ({ pod, name, linkPort }: (typeof routers)[number]): Promise<RouterOutcome> => {
    const router = { namespace: pod.metadata.namespace, pod: pod.metadata.name, container: name };
    try {
      return { ...router, state: (await askToStop(await dialer.connect(pod, linkPort))) ? "stopped" : "in-use" };
    } catch (error) {
      return { ...router, state: "unreachable", reason: messageOf(error) };
    }
  };
  const outcomes: RouterOutcome[] = [];
  while (routers.length > 0) outcomes.push(...(await Promise.all(routers.splice(0, MAX_LINKS).map(stop))));
  return outcomes;
}

async function askToStop(transport: Duplex): Promise<boolean> {
  const mux = new Mux(transport, { side: "client", onStream: (stream) => stream.destroy() });
  const control = mux.open();
  writeStreamHeader(control, { type: "control" });
  const router = new Peer(control, {
    serves: ROUTER_OWNER_API,
    calls: ROUTER_API,
    name: "the router",
    handlers: { report: () => ({}) },
  });
  const asking = router.call("hello", { protocols: [...ROUTER_PROTOCOLS] }).then(() => router.call("stop", {}));
  try {
    return (await within(RESPONSE_MS, asking, () => new UserError("The router does not respond."))).isStopping;
  } finally {
    mux.close();
  }
}

export function stoppedRoutersLines(outcomes: RouterOutcome[]): string[] {
  const having = (wanted: RouterOutcome["state"]): RouterOutcome[] => outcomes.filter(({ state }) => state === wanted);
  const [stopped, inUse, unreachable] = [having("stopped"), having("in-use"), having("unreachable")];
  const count = (some: RouterOutcome[]): string => pluralize(some.length, "attached router");
  const lines = [
    stopped.length > 0 && `Stopped ${count(stopped)}. A router exits once its last caller's connection has closed.`,
    inUse.length > 0 && `Kept ${count(inUse)}, in use by an agent.`,
    unreachable[0] &&
      `Could not stop ${count(unreachable)}. ${unreachable[0].reason} A router exits by itself after 8 hours unused.`,
    inUse.length < outcomes.length &&
      "An ended router's container stays in its pod's spec until the pod is replaced, and has no effect.",
  ];
  return lines.flatMap((line) => line || []);
}
