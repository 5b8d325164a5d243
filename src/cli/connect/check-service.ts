import { ROLE_LABEL } from "../../shared/kube/agent-constants.ts";
import { type Cluster, unlessForbidden } from "../../shared/kube/cluster.ts";
import { SERVICES } from "../../shared/kube/objects.ts";
import { suggestSameNameService } from "../../shared/kube/same-name-service.ts";
import { workloadOfServiceName } from "../../shared/protocol/router/workload-name.ts";
import type { ServiceName } from "../../shared/protocol/tunnel/messages.ts";
import { getExisting, ROLLING_KINDS } from "../../shared/resources/workload/workloads.ts";
import { UserError } from "../../shared/util/errors.ts";
import { nearest, suggest } from "../../shared/util/suggest.ts";

/** Catches a misspelt Service or port before an agent is installed for it. The agent makes all other checks. */
export async function checkService(
  cluster: Cluster,
  { service, namespace }: ServiceName,
  ports: string[],
): Promise<void> {
  const all = await unlessForbidden(cluster.list(SERVICES, { namespace }));
  if (!all) return;
  const services = all.filter(({ metadata }) => !metadata.labels[ROLE_LABEL]);
  const found = services.find(({ metadata }) => metadata.name === service);
  const workload = found ? undefined : workloadOfServiceName(service);
  if (workload) {
    // A container need not declare its ports, so those are not checked.
    const resource = ROLLING_KINDS.find(({ kind }) => kind.toLowerCase() === workload.kind);
    if (resource) await unlessForbidden(getExisting(cluster, resource, namespace, workload.name));
    return;
  }
  if (!found) {
    const names = services.map(({ metadata }) => metadata.name);
    const elsewhere = nearest(service, names) ? undefined : await findSameNameService(cluster, { service, namespace });
    throw new UserError(`There is no Service "${service}" in the namespace "${namespace}".`, {
      hint: elsewhere ?? suggest(service, names) ?? "That namespace has no Services; choose another with --namespace.",
    });
  }
  const known = found.spec.ports.flatMap(({ port, name }) => (name ? [String(port), name] : [String(port)]));
  const wrong = ports.find((port) => !known.includes(port));
  if (wrong === undefined) return;
  const byTargetPort = found.spec.ports.find(({ targetPort }) => String(targetPort) === wrong);
  throw new UserError(`The Service "${service}" has no port "${wrong}".`, {
    hint: byTargetPort ? `That is its pods' port. Use --port ${byTargetPort.port}.` : suggest(wrong, known),
  });
}

async function findSameNameService(cluster: Cluster, { service, namespace }: ServiceName): Promise<string | undefined> {
  const everywhere = (await unlessForbidden(cluster.list(SERVICES, {}))) ?? [];
  return suggestSameNameService(
    { name: service, namespace },
    everywhere.map(({ metadata }) => metadata),
  );
}
