import { groupBy } from "../util/group-by.ts";
import { ROLE_LABEL } from "./agent-constants.ts";
import { matchesLabelQuery } from "./labels.ts";
import { type EndpointSlice, hasPodEnded, isHeadless, type Pod, SERVICE_NAME_LABEL, type Service } from "./objects.ts";

/** The parts of a Service that are needed to publish its DNS names. */
export interface ServiceEntry {
  name: string;
  namespace: string;
  /** The TCP ports that callers dial. For a headless Service those are its pods' ports. */
  ports: number[];
  /** The hostnames of a headless Service's pods. */
  pods: string[];
}

/** A pod or an EndpointSlice behind a headless Service. */
interface Backend {
  hostnames: string[];
  portNamed(servicePort: string, targetPort: string): number | undefined;
}

/**
 * Returns sorted entries for all Services but devtunnel's own. A headless Service's details come from `slices` or
 * `pods`.
 */
export function serviceEntries(services: Service[], slices: EndpointSlice[], pods: Pod[]): ServiceEntry[] {
  const slicesOf = groupBy(slices, ({ metadata }) => `${metadata.namespace}/${metadata.labels[SERVICE_NAME_LABEL]}`);
  const podsIn = groupBy(pods.filter(isRunning), ({ metadata }) => metadata.namespace);
  return services
    .filter(({ metadata }) => !(ROLE_LABEL in metadata.labels))
    .map((service) => {
      const { name, namespace } = service.metadata;
      if (!isHeadless(service))
        return { name, namespace, ports: sorted(tcpPorts(service).map(({ port }) => port)), pods: [] };
      const backends = [
        ...(slicesOf.get(`${namespace}/${name}`) ?? []).map(sliceBackend),
        ...(podsIn.get(namespace) ?? []).filter((pod) => selects(service, pod)).map((pod) => podBackend(pod, name)),
      ];
      const hostnames = backends.flatMap((backend) => backend.hostnames);
      return { name, namespace, ports: sorted(podPorts(service, backends)), pods: sorted(hostnames) };
    })
    .sort((a, b) => compare(a.namespace, b.namespace) || compare(a.name, b.name));
}

function tcpPorts(service: Service): Service["spec"]["ports"] {
  return service.spec.ports.filter(({ protocol }) => protocol === "TCP");
}

function podPorts(service: Service, backends: Backend[]): number[] {
  return tcpPorts(service).flatMap(({ name = "", port, targetPort = port }) => {
    if (typeof targetPort === "number") return targetPort;
    const found = backends.flatMap((backend) => backend.portNamed(name, targetPort) ?? []);
    return found.length > 0 ? found : port;
  });
}

function sliceBackend({ endpoints, ports }: EndpointSlice): Backend {
  return {
    hostnames: endpoints.flatMap(({ hostname }) => hostname ?? []),
    portNamed: (servicePort) => ports.find(({ name }) => name === servicePort)?.port ?? undefined,
  };
}

/** Kubernetes gives a pod a DNS name under a Service only if the pod's `subdomain` is that Service's name. */
function podBackend({ spec }: Pod, service: string): Backend {
  return {
    hostnames: spec.subdomain === service && typeof spec.hostname === "string" ? [spec.hostname] : [],
    portNamed: (_, targetPort) =>
      [...spec.containers, ...spec.initContainers].flatMap(({ ports }) => ports).find(({ name }) => name === targetPort)
        ?.containerPort,
  };
}

function selects({ spec: { selector } }: Service, pod: Pod): boolean {
  return Object.keys(selector).length > 0 && matchesLabelQuery(selector, pod.metadata.labels);
}

function isRunning(pod: Pod): boolean {
  return pod.status.podIP !== undefined && !hasPodEnded(pod);
}

function sorted<T extends string | number>(items: T[]): T[] {
  return [...new Set(items)].sort(compare);
}

function compare<T extends string | number>(a: T, b: T): number {
  return Number(a > b) - Number(a < b);
}
