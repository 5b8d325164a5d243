import type { Socket } from "node:net";
import { forkObjectName, localRouteId, shortDigest } from "../../shared/protocol/sandbox/names.ts";
import { messageOf, UserError } from "../../shared/util/errors.ts";
import type { Diversions } from "../intercept/diversions.ts";
import type { Intercepts } from "../intercept/intercepts.ts";
import type { AgentRouteSpec, RouteDestination, RouteHolder, RouteRegistry } from "../intercept/routes.ts";
import type { AgentContext } from "../setting.ts";
import type { ClusterCache } from "../cluster-cache.ts";
import type { PlannedRoute } from "./route-plan.ts";

/** The rest of the agent, as sandboxes use it. */
export interface SandboxDependencies {
  context: AgentContext;
  routes: RouteRegistry;
  diversions: Diversions;
  intercepts: Intercepts;
}

/** The sandbox that a route is for. */
export interface SandboxIdentity {
  name: string;
  routingKey: string;
  laptop: string | undefined;
}

const CONNECT_TIMEOUT_MS = 3000;
const MAX_CONNECT_ATTEMPTS = 3;

/** The id covers all that decides where requests go, so a route whose id stays can keep its connections. */
export function draftRoute(
  host: SandboxDependencies,
  holder: RouteHolder,
  owner: SandboxIdentity,
  planned: PlannedRoute,
): AgentRouteSpec {
  const { workload, namespace, service, port, portName, targetPort, revision, mapping } = planned;
  const fork = forkObjectName(owner.name, workload.name);
  const [to, target] = mapping
    ? [mapping.toLocal, laptopTarget(host, owner.laptop, localRouteId(owner.routingKey, mapping))]
    : workload.type === "fork"
      ? [`${fork}:${targetPort}`, forkTarget(host, fork, planned)]
      : ["its own pods", virtualTarget(host, planned)];
  const id = shortDigest([owner, workload.name, namespace, service, port, portName, to, revision, mapping]);
  const rule = { key: owner.routingKey, matchers: [], match: "any" as const, all: false };
  const names = { sandbox: owner.name, workload: workload.name, workloadPort: targetPort };
  return { id, holder, target, namespace, service, port, portName, rule, to, ...names };
}

/** As kube-proxy chooses: the ready pods, or else those that still serve while they shut down. */
export function forkAddresses(view: ClusterCache, namespace: string, fork: string): string[] {
  const endpoints = view.slices(namespace, fork).flatMap((slice) => slice.endpoints);
  const ready = endpoints.filter(({ conditions }) => conditions.ready !== false);
  const usable = ready.length > 0 ? ready : endpoints.filter(({ conditions }) => conditions.serving);
  return usable.flatMap(({ addresses }) => addresses[0] ?? []);
}

function laptopTarget({ intercepts }: SandboxDependencies, identity: string | undefined, id: string): RouteDestination {
  const gone = (): Promise<never> => Promise.reject(new UserError("The laptop is gone.", { code: "laptop-gone" }));
  return {
    type: "laptop",
    isLive: () => intercepts.laptop(identity ?? "")?.isOffline === false,
    connect: () => intercepts.laptop(identity ?? "")?.connect(id) ?? gone(),
  };
}

/** A fork without a pod fails its requests. An answer from the original would pass for the fork's. */
function forkTarget(
  { context: setting, diversions }: SandboxDependencies,
  fork: string,
  { namespace, targetPort, workload }: PlannedRoute,
): RouteDestination {
  let turn = 0;
  async function connect(): Promise<Socket> {
    const addresses = forkAddresses(diversions.cache, namespace, fork);
    const first = turn++ % addresses.length;
    let why = "it has no ready pod";
    for (const address of [...addresses.slice(first), ...addresses.slice(0, first)].slice(0, MAX_CONNECT_ATTEMPTS)) {
      try {
        return await setting.network.connect({ address, port: targetPort }, CONNECT_TIMEOUT_MS);
      } catch (error) {
        why = messageOf(error);
      }
    }
    throw new UserError(`devtunnel cannot reach the fork ${workload.name}: ${why}.`);
  }
  return { type: "fork", subject: `The fork ${workload.name}`, isLive: () => true, connect };
}

function virtualTarget({ diversions }: SandboxDependencies, planned: PlannedRoute): RouteDestination {
  return {
    type: "virtual",
    subject: "The Service's pod",
    isLive: () => true,
    connect: () =>
      diversions.get(planned)?.backends.connect(planned.portName ?? "") ??
      Promise.reject(new UserError(`${planned.service} is no longer diverted.`)),
  };
}
