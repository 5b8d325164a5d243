import * as v from "valibot";
import type { Cluster } from "../../shared/kube/cluster.ts";
import { DEPLOYMENTS, SERVICES, type Service } from "../../shared/kube/objects.ts";
import { workloadOfServiceName } from "../../shared/protocol/router/workload-name.ts";
import type { ServiceName } from "../../shared/protocol/tunnel/messages.ts";
import { ROUTER_CONTAINER, sidecarPortPairs } from "../../shared/resources/router/containers.ts";

/**
 * Reads a Service. If there is none and its name stands for a workload (see protocol/router/workload-name.ts), this
 * builds the headless Service that would select the workload's pods. It is never written to the cluster. Its ports are
 * those that the containers declare, and `morePorts`, since a container need not declare the ports that it listens on.
 */
export async function readService(
  cluster: Cluster,
  { namespace, service }: ServiceName,
  morePorts: number[],
): Promise<Service | undefined> {
  const real = await cluster.get(SERVICES, namespace, service);
  const named = workloadOfServiceName(service);
  if (real || !named) return real;
  const { kind, name } = named;
  const workload = await cluster.get({ ...DEPLOYMENTS, kind, plural: `${kind}s` }, namespace, name);
  if (!workload) return undefined;
  const { selector, template } = workload.spec;
  const sidecar = new Map(sidecarPortPairs(template.spec).map(({ application, own }) => [application, own]));
  const declared = template.spec.containers.flatMap(({ name, ports }) => (name === ROUTER_CONTAINER ? [] : ports));
  const undeclared = [...new Set(morePorts)].filter((port) => !declared.some((each) => each.containerPort === port));
  const ports = [
    ...declared.map(({ name, protocol, containerPort }) => ({ name, protocol, port: containerPort })),
    ...undeclared.map((port) => ({ port })),
    // Where a sidecar stands in front of a port, the callers come through it.
  ].map((each) => ({ ...each, targetPort: sidecar.get(each.port) }));
  const labels = selector.matchExpressions.length > 0 ? template.metadata.labels : selector.matchLabels;
  return v.parse(SERVICES.schema, {
    metadata: { namespace, name: `${kind}/${name}` },
    spec: { clusterIP: "None", selector: labels, ports },
  });
}

/** Whether `readService` built this Service from a workload. */
export function standsForWorkload({ metadata }: Service): boolean {
  return metadata.name.includes("/");
}
