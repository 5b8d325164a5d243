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
 * Builds the destination of a route whose requests go to an address in the cluster, and not to the laptop. `namespace`
 * is that of the intercepted Service. If the address cannot be reached yet, the result has a warning.
 */
export async function remoteTarget(
  { context, diversions, outbound }: RemoteTargetDependencies,
  namespace: string,
  { host, port, pod }: RemoteAddress,
): Promise<{ target: Omit<RouteDestination, "isLive">; warning: string | undefined }> {
  const { cache, routers } = diversions;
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
  const service = cache.allServices().find(({ spec }) => addresses.includes(spec.clusterIP ?? ""))?.metadata;
  const leadsTo = service && { namespace: service.namespace, service: service.name, port };
  /** The pods behind that address may have routers, which would send the request back here. */
  async function connect(): Promise<Duplex> {
    const host = await locate();
    const pastRouter = leadsTo
      ? diversions.dialPastRouters(leadsTo)
      : routers.dialPastRouter({ address: pod ? host : (addresses[0] ?? ""), port });
    return pastRouter ?? outbound.connect(host, port);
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
