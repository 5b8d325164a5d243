import { ROLE_LABEL } from "../../kube/agent-constants.ts";
import { type Cluster, hasStatus } from "../../kube/cluster.ts";
import { matchesLabelQuery } from "../../kube/labels.ts";
import { DEPLOYMENTS, type KubeObject, type Resource, type Workload } from "../../kube/objects.ts";
import { UserError } from "../../util/errors.ts";
import { suggest } from "../../util/suggest.ts";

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

/** An object that the user has named. Rejects if there is none, with a hint at what they may have meant. */
export async function getExisting<T extends KubeObject>(
  cluster: Cluster,
  resource: Resource<T>,
  namespace: string,
  name: string,
): Promise<T> {
  const object = await cluster.get(resource, namespace, name);
  if (object) return object;
  throw new UserError(`There is no ${resource.kind} "${name}" in the namespace "${namespace}".`, {
    hint: (await suggestObject(cluster, resource, namespace, name)) ?? "Choose another namespace with --namespace.",
  });
}

/** A hint from the objects that the user may list, without devtunnel's own. */
export async function suggestObject(
  cluster: Cluster,
  resource: Resource<KubeObject>,
  namespace: string,
  typed: string,
): Promise<string | undefined> {
  const others = await cluster.list(resource, { namespace }).catch(() => []);
  const names = others.flatMap(({ metadata }) => (metadata.labels[ROLE_LABEL] ? [] : metadata.name));
  return suggest(typed, names);
}
