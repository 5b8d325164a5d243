import type { Duplex } from "node:stream";
import { PODS } from "../../shared/kube/objects.ts";
import type { RemoteAddress } from "../../shared/protocol/tunnel/messages.ts";
import { codeOf, messageOf, UserError } from "../../shared/util/errors.ts";
import { suggest } from "../../shared/util/suggest.ts";
import type { AgentContext } from "../context.ts";
import type { OutboundDialer } from "../outbound/outbound.ts";
import type { Diversions } from "./diversions.ts";
import { isSamePort, type RouteDestination, type ServicePortRef } from "./route.ts";
import type { RouteRegistry } from "./routes.ts";

interface RemoteTargetDependencies {
  context: AgentContext;
  diversions: Diversions;
  /** The session's own dialer, so that a route can reach only what its laptop's token may dial. */
  outbound: OutboundDialer;
}

const POD_CACHE_MS = 2000;

/**
 * Builds the destination of a route whose requests go to an address in the cluster, and not to the laptop. `from` is
 * the intercepted port. If the address cannot be reached yet, the result has a warning.
 */
export async function remoteTarget(
  { context, diversions, outbound }: RemoteTargetDependencies,
  from: ServicePortRef,
  { host, port, pod }: RemoteAddress,
): Promise<{ target: Omit<RouteDestination, "isLive">; warning: string | undefined }> {
  const { cache, routers } = diversions;
  const { namespace } = from;
  const where = `${pod ? "pod/" : ""}${host}:${port}`;
  // A bare name means a Service in the intercepted Service's namespace, which may not be the agent's.
  const name = cache.service(namespace, host) ? `${host}.${namespace}.svc.${context.clusterDomain}` : host;
  const locate = pod ? podAddressResolver(context, namespace, host) : async (): Promise<string> => name;

  const located = await locate();
  // Dial before anything else, so that the errors below reveal nothing about a name that the token may not reach.
  const warning = await outbound.connect(located, port).then(
    (socket) => void socket.destroy(),
    (error: unknown) => {
      if (codeOf(error) === "forbidden") throw error;
      return `${messageOf(error).replace(/\.$/, "")}. Your requests fail until it can.`;
    },
  );
  const addresses = await context.network.resolve(located).catch((cause: unknown) => {
    throw new UserError(`The cluster knows no host "${host}".`, {
      hint: suggest(host, cache.serviceNames(namespace)),
      cause,
    });
  });
  if (addresses.includes(context.pod.address)) throw new UserError(`${where} is the agent itself.`);
  const service = cache.allServices().find(({ spec }) => addresses.includes(spec.clusterIP ?? ""));
  const leadsTo = service && { namespace: service.metadata.namespace, service: service.metadata.name, port };

  /**
   * If the address leads to a pod of the intercepted Service, its router would send the request back here, so the
   * connection goes past that router. The ordinary dial still comes first, as it applies the token's limits.
   */
  async function connect(): Promise<Duplex> {
    const socket = await outbound.connect(await locate(), port);
    if (routers.isEmpty) return socket;
    const address = socket.remoteAddress ?? "";
    const pods = leadsTo && address === service.spec.clusterIP ? diversions.addressesOf(leadsTo) : [{ address, port }];
    const own = pods.filter((each) => routers.takes(each, from));
    const picked = own[Math.floor(Math.random() * own.length)];
    const pastRouter = picked && routers.dialPastRouter(picked);
    if (pastRouter) socket.destroy();
    return pastRouter ?? socket;
  }
  return { target: { type: "remote", subject: where, connect, leadsTo }, warning };
}

/**
 * Throws if requests that are routed from the port `from` to the port `next` could be routed back, in an endless loop.
 */
export function refuseLoop(routes: RouteRegistry, from: ServicePortRef, next: ServicePortRef | undefined): void {
  const reached = next ? [next] : [];
  for (const port of reached) {
    if (isSamePort(port, from)) {
      throw new UserError(
        `That address leads back to ${from.service}:${from.port}, so requests would go in a circle.`,
        { hint: "Name another Service, or a pod as pod/NAME:PORT." },
      );
    }
    for (const { spec } of routes.list()) {
      const { leadsTo } = spec.target;
      if (leadsTo && isSamePort(spec, port) && !reached.some((each) => isSamePort(each, leadsTo)))
        reached.push(leadsTo);
    }
  }
}

/**
 * Returns a function that looks up a pod's address. It caches the result only briefly, because another pod may get the
 * address once this one has ended.
 */
function podAddressResolver({ cluster }: AgentContext, namespace: string, name: string): () => Promise<string> {
  let known: { address: Promise<string>; until: number } | undefined;
  const read = async (): Promise<string> => {
    const pod = await cluster.get(PODS, namespace, name);
    if (!pod) throw new UserError(`There is no pod "${name}" in the namespace ${namespace}.`);
    const { phase, podIP } = pod.status;
    if (phase === "Running" && podIP) return podIP;
    throw new UserError(`The pod ${name} is not running: it is ${phase ?? "Pending"}.`);
  };
  return () => {
    const now = performance.now();
    if (!known || known.until < now) known = { address: read(), until: now + POD_CACHE_MS };
    return known.address;
  };
}
