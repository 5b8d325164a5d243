import { PODS } from "../../shared/kube/objects.ts";
import type { RemoteAddress } from "../../shared/protocol/tunnel/messages.ts";
import { codeOf, messageOf, UserError } from "../../shared/util/errors.ts";
import { suggest } from "../../shared/util/suggest.ts";
import type { ClusterCache } from "../cluster-cache.ts";
import type { AgentContext } from "../context.ts";
import type { OutboundDialer } from "../outbound/outbound.ts";
import { isSamePort, type RouteDestination, type RouteRegistry, type ServicePortRef } from "./routes.ts";

interface RemoteTargetDependencies {
  context: AgentContext;
  cache: ClusterCache;
  /** The session's own, so that a route reaches no more than its laptop could dial. */
  outbound: OutboundDialer;
}

const POD_CACHE_MS = 2000;

/** An address in the cluster that the agent dials for a route in `namespace`. The warning says that nothing listens. */
export async function remoteTarget(
  { context: setting, cache: view, outbound }: RemoteTargetDependencies,
  namespace: string,
  { host, port, pod }: RemoteAddress,
): Promise<{ target: Omit<RouteDestination, "isLive">; warning: string | undefined }> {
  const where = `${pod ? "pod/" : ""}${host}:${port}`;
  // A bare name means a Service beside the intercepted one, wherever the agent lives.
  const name = view.service(namespace, host) ? `${host}.${namespace}.svc.${setting.clusterDomain}` : host;
  const locate = pod ? podAddressResolver(setting, namespace, host) : async (): Promise<string> => name;
  const connect: RouteDestination["connect"] = async () => outbound.connect(await locate(), port);

  const located = await locate();
  // First, so that nothing below tells a token about a name that is beyond it.
  const warning = await connect().then(
    (socket) => void socket.destroy(),
    (error: unknown) => {
      if (codeOf(error) === "forbidden") throw error;
      return `${messageOf(error).replace(/\.$/, "")}. Your requests fail until it can.`;
    },
  );
  const addresses = await setting.network.resolve(located).catch(() => {
    throw new UserError(`The cluster knows no host "${host}".`, { hint: suggest(host, view.serviceNames(namespace)) });
  });
  if (addresses.includes(setting.pod.address)) throw new UserError(`${where} is the agent itself.`);
  const service = view.allServices().find(({ spec }) => addresses.includes(spec.clusterIP ?? ""))?.metadata;
  const leadsTo = service && { namespace: service.namespace, service: service.name, port };
  return { target: { type: "remote", subject: where, connect, leadsTo }, warning };
}

/** Throws if requests that go from this port to `next` could come back to it, and so go round for ever. */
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

/** Follows the name, since another pod may get the address of one that has ended. */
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
