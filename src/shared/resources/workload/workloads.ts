import { type Cluster, hasStatus } from "../../kube/cluster.ts";
import { matchesLabelQuery } from "../../kube/labels.ts";
import { DEPLOYMENTS, type Resource, type Workload } from "../../kube/objects.ts";

const kind = (name: string): Resource<Workload> => ({ ...DEPLOYMENTS, kind: name, plural: `${name.toLowerCase()}s` });

export const STATEFUL_SETS: Resource<Workload> = kind("StatefulSet");
export const DAEMON_SETS: Resource<Workload> = kind("DaemonSet");
export const REPLICA_SETS: Resource<Workload> = kind("ReplicaSet");
export const ROLLING_KINDS: readonly Resource<Workload>[] = [DEPLOYMENTS, STATEFUL_SETS, DAEMON_SETS];

export interface FoundWorkload {
  resource: Resource<Workload>;
  workload: Workload;
}

/** The workloads whose pods a Service's selector matches. A kind that the user may not list counts only if none is found. */
export async function workloadsBehind(
  cluster: Cluster,
  namespace: string,
  selector: Record<string, string>,
): Promise<FoundWorkload[]> {
  let refusal: unknown;
  const lists = ROLLING_KINDS.map(async (resource) => {
    const workloads = await cluster.list(resource, { namespace }).catch((error: unknown) => {
      if (!hasStatus(error, 403)) throw error;
      refusal ??= error;
      return [];
    });
    return workloads
      .filter(({ spec }) => matchesLabelQuery(selector, spec.template.metadata.labels))
      .map((workload) => ({ resource, workload }));
  });
  const found = (await Promise.all(lists)).flat();
  if (found.length === 0 && refusal) throw refusal;
  return found;
}

export function workloadReference({ resource, workload }: FoundWorkload): string {
  return `${resource.kind.toLowerCase()}/${workload.metadata.name}`;
}
