import type { WatchCache } from "../../shared/kube/cluster.ts";
import { hasPodEnded, isPodReady, PODS, type Pod, type ServicePort } from "../../shared/kube/objects.ts";
import type { PortConfig } from "../../shared/protocol/router/api.ts";
import type { ServiceName } from "../../shared/protocol/tunnel/messages.ts";
import { sidecarFor } from "../../shared/resources/router/containers.ts";
import type { AgentContext } from "../context.ts";
import type { RoutedPort } from "./link.ts";
import type { PodRouter, RouterProblem } from "./pod-router.ts";
import { podPortOf } from "./preflight.ts";
import { MAX_ROUTERS, portId, type Routers } from "./routers.ts";

/** What a Service wants of the routers, for one of its ports. It is the same in every pod. */
export interface WantedPort extends Omit<RoutedPort, "config">, Pick<PortConfig, "routes" | "copies"> {
  servicePort: ServicePort;
}

/** How one port of a Service fares in the ready pods. */
export interface PortCoverage {
  /** The number of pods whose router takes the port. */
  routed: number;
  /** One for each of the other pods. */
  problems: (RouterProblem & { pod: Pod })[];
  /** The addresses of callers that still hold connections from before a router was there. */
  bypassing: string[];
}

const TOO_MANY: RouterProblem = { text: `the agent has its limit of ${MAX_ROUTERS} routers`, isLasting: true };

/** Follows the pods of one Service, and keeps the router of each supplied with that Service's rules. */
export class ServiceRouters {
  readonly #agent: AgentContext;
  readonly #routers: Routers;
  readonly #name: ServiceName;
  readonly #wanted: () => { ports: WantedPort[]; force: boolean };
  /** These stay linked when no port is wanted any more, for the requests in flight and for the next intercept. */
  #inUse = new Set<PodRouter>();
  #watch: { selector: string; pods: WatchCache<Pod>; stop: AbortController } | undefined;

  constructor(
    agent: AgentContext,
    routers: Routers,
    name: ServiceName,
    wanted: () => { ports: WantedPort[]; force: boolean },
  ) {
    this.#agent = agent;
    this.#routers = routers;
    this.#name = name;
    this.#wanted = wanted;
  }

  get readyPods(): Pod[] {
    return (this.#watch?.pods.items() ?? []).filter(isPodReady);
  }

  /** Whether every router also has the Service's rules from another agent pod. */
  get isShared(): boolean {
    return [...this.#inUse].every((router) => !isPodReady(router.pod) || router.isSharedFor(this));
  }

  /** Follows the pods that have these labels, in place of any that it followed before. */
  async select(labels: Record<string, string>): Promise<void> {
    const selector = JSON.stringify(labels);
    if (this.#watch?.selector === selector) return;
    const stop = new AbortController();
    const scope = { namespace: this.#name.namespace, labels };
    const pods = await this.#agent.cluster.watch(PODS, scope, () => void this.sync(), stop.signal);
    this.#watch?.stop.abort();
    this.#watch = { selector, pods, stop };
  }

  /** Gives each selected pod a router with the current rules. Resolves once the linked routers have them. */
  async sync(): Promise<void> {
    const { ports, force } = this.#wanted();
    // A pod gets its router as soon as it has a node, so that the router is usually there before the first caller.
    const placed = (this.#watch?.pods.items() ?? []).filter((pod) => pod.spec.nodeName && !hasPodEnded(pod));
    const pods = new Map(placed.map((pod) => [pod.metadata.uid, pod]));
    const earlier = [...this.#inUse];
    const stays = ({ pod }: PodRouter): boolean => pods.has(pod.metadata.uid);
    const uses = new Map(earlier.filter(stays).map((router): [PodRouter, RoutedPort[]] => [router, []]));
    for (const pod of placed) {
      for (const { servicePort, routes, copies, ...handlers } of ports) {
        const podPort = podPortOf(pod, servicePort);
        const router = podPort && this.#routers.of(pod, podPort);
        if (!router) continue;
        const config = { id: portId(this.#name, servicePort.port), podPort, routes, copies, ...probesOf(pod, podPort) };
        uses.set(router, [...(uses.get(router) ?? []), { ...handlers, config }]);
      }
    }
    this.#inUse = new Set(uses.keys());
    for (const router of this.#inUse) router.update(pods.get(router.pod.metadata.uid) ?? router.pod);
    await Promise.all([
      ...[...uses].map(([router, routed]) => router.use(this, { ports: routed, force })),
      ...earlier.filter((router) => !stays(router)).map((router) => this.#routers.release(router, this)),
    ]);
  }

  coverage(servicePort: ServicePort): PortCoverage {
    const id = portId(this.#name, servicePort.port);
    const routers = new Map(
      [...this.#inUse].flatMap((each) => (each.serves(id) ? [[each.pod.metadata.uid, each]] : [])),
    );
    // A pod that lacks a named port is no endpoint of that port.
    const pods = this.readyPods.filter((pod) => podPortOf(pod, servicePort));
    const problems = pods.flatMap((pod) => {
      const router = routers.get(pod.metadata.uid);
      const problem = router ? router.problemOf(id) : TOO_MANY;
      return problem ? { ...problem, pod } : [];
    });
    const bypassing = new Set(pods.flatMap(({ metadata }) => routers.get(metadata.uid)?.bypassing(id) ?? []));
    return { routed: pods.length - problems.length, problems, bypassing: [...bypassing] };
  }

  /** Lists the pods' ports that attached routers take for these ports of the Service. */
  attachedPorts(servicePorts: ServicePort[]): number[] {
    return this.readyPods.flatMap((pod) =>
      servicePorts.flatMap((port) => podPortOf(pod, port) ?? []).filter((port) => !sidecarFor(pod, port)),
    );
  }

  close(): void {
    this.#watch?.stop.abort();
    this.#watch = undefined;
    void this.sync();
  }
}

/** Describes the kubelet's HTTP probes of one port that a router cannot recognize by their User-Agent. */
function probesOf(pod: Pod, podPort: number): Pick<PortConfig, "probePaths" | "nodeAddress"> {
  const probes = pod.spec.containers
    .flatMap(({ livenessProbe, readinessProbe, startupProbe }) => [livenessProbe, readinessProbe, startupProbe])
    .flatMap((probe) => probe?.httpGet ?? [])
    .filter(({ port }) => podPortOf(pod, { port: 0, targetPort: port, protocol: "TCP" }) === podPort);
  const disguised = probes.filter(({ httpHeaders }) => httpHeaders?.some(({ name }) => /^user-agent$/i.test(name)));
  return {
    probePaths: disguised.map(({ path = "/" }) => (path.startsWith("/") ? path : `/${path}`)),
    nodeAddress: probes.some(({ scheme }) => scheme === "HTTPS") ? pod.status.hostIP : undefined,
  };
}
