import { isHeadless, type Pod, type Service, type ServicePort } from "../shared/kube/objects.ts";
import type { PortSpec } from "../shared/protocol/forwarder/forward-spec.ts";
import { UserError } from "../shared/util/errors.ts";
import { suggest } from "../shared/util/suggest.ts";

export interface PortPair {
  local: number;
  /** The port on the pod. */
  remote: number;
}

/**
 * Resolves a port by kubectl's rules. For a Service, it names one of the Service's ports, and leads to its target port.
 */
export function resolvePort({ local, remote }: PortSpec, pod: Pod, service: Service | undefined): PortPair {
  if (!service) {
    const port = podPort(pod, remote);
    return { local: local ?? port, remote: port };
  }
  const { port, targetPort } = servicePort(service, remote);
  // Callers of a headless Service dial the pod at the Service's own port, whatever the target port says.
  const target = (isHeadless(service) ? undefined : targetPort) || port;
  return { local: local ?? port, remote: typeof target === "number" ? target : podPort(pod, target) };
}

export function servicePort({ metadata, spec }: Service, wanted: number | string): ServicePort {
  const matching = spec.ports.filter(({ name, port }) => name === wanted || port === wanted);
  const found = matching.find(({ protocol }) => protocol === "TCP");
  if (found) return found;
  const owner = `the Service "${metadata.name}"`;
  if (matching[0]) throw notTcp(wanted, owner, matching[0].protocol);
  const choices = spec.ports.map(({ name, port }) => (name ? `${port} (${name})` : port));
  throw new UserError(`There is no port ${JSON.stringify(wanted)} on ${owner}.`, {
    hint: choices.length > 0 ? `It has: ${choices.join(", ")}.` : "It declares no ports: forward to its pods instead.",
  });
}

/** A port's name must be declared by the pod. A number need not be. */
function podPort({ metadata, spec }: Pod, wanted: number | string): number {
  const declared = [...spec.containers, ...spec.initContainers].flatMap(({ ports }) => ports);
  const matching = declared.filter(({ name, containerPort }) => name === wanted || containerPort === wanted);
  const found = matching.find(({ protocol }) => protocol === "TCP");
  if (found) return found.containerPort;
  const owner = `the pod "${metadata.name}"`;
  if (matching[0]) throw notTcp(wanted, owner, matching[0].protocol);
  if (typeof wanted === "number") return wanted;
  const names = declared.flatMap(({ name }) => name ?? []);
  throw new UserError(`There is no port "${wanted}" on ${owner}.`, {
    hint: suggest(wanted, names) ?? "Its ports have no names: give the number.",
  });
}

function notTcp(port: number | string, owner: string, protocol: string): UserError {
  return new UserError(`Port ${JSON.stringify(port)} of ${owner} is ${protocol}, and Kubernetes forwards only TCP.`, {
    hint: protocol === "UDP" ? "Use `devtunnel proxy --map udp://HOST:PORT@LOCAL`." : undefined,
  });
}
