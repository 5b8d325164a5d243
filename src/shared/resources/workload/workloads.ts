// Finds the user's workloads, by a Service's selector or by name. The other files of this folder copy a workload's pod
// template, and explain the status of its pods.
import { ROLE_LABEL } from "../../kube/agent-constants.ts";
import { type Cluster, hasStatus } from "../../kube/cluster.ts";
import { matchesLabelQuery } from "../../kube/labels.ts";
import { DEPLOYMENTS, type KubeObject, type Resource, type Workload } from "../../kube/objects.ts";
import type { WorkloadRef } from "../../protocol/sandbox/spec.ts";
import { ignoreError } from "../../util/debug-log.ts";
import { UserError } from "../../util/errors.ts";
import { suggest } from "../../util/suggest.ts";

const kind = (name: string): Resource<Workload> => ({ ...DEPLOYMENTS, kind: name, plural: `${name.toLowerCase()}s` });

export const STATEFUL_SETS: Resource<Workload> = kind("StatefulSet");
export const DAEMON_SETS: Resource<Workload> = kind("DaemonSet");
export const REPLICA_SETS: Resource<Workload> = kind("ReplicaSet");
/** The kinds of workload that replace their pods when the template changes. */
export const ROLLING_KINDS: readonly Resource<Workload>[] = [DEPLOYMENTS, STATEFUL_SETS, DAEMON_SETS];

const ROLLOUTS: Resource<Workload> = {
  ...DEPLOYMENTS,
  apiVersion: "argoproj.io/v1alpha1",
  kind: "Rollout",
  plural: "rollouts",
};

/** The Kubernetes resource for each `kind` that a sandbox may name. */
export const WORKLOAD_KINDS: Record<WorkloadRef["kind"], Resource<Workload>> = {
  Deployment: DEPLOYMENTS,
  StatefulSet: STATEFUL_SETS,
  DaemonSet: DAEMON_SETS,
  ReplicaSet: REPLICA_SETS,
  Rollout: ROLLOUTS,
  ArgoRollout: ROLLOUTS,
};

export interface FoundWorkload {
  resource: Resource<Workload>;
  workload: Workload;
}

/**
 * Returns the workloads whose pods a Service's selector matches. If the user may not list some kind of workload, that
 * is an error only when no workload of another kind is found.
 */
export async function workloadsBehind(
  cluster: Cluster,
  namespace: string,
  selector: Record<string, string>,
): Promise<FoundWorkload[]> {
  let forbidden: unknown;
  const lists = ROLLING_KINDS.map(async (resource) => {
    const workloads = await cluster.list(resource, { namespace }).catch((error: unknown) => {
      if (!hasStatus(error, 403)) throw error;
      forbidden ??= error;
      return [];
    });
    return workloads
      .filter(({ spec }) => matchesLabelQuery(selector, spec.template.metadata.labels))
      .map((workload) => ({ resource, workload }));
  });
  const found = (await Promise.all(lists)).flat();
  if (found.length === 0 && forbidden) throw forbidden;
  return found;
}

/** Returns the workload's name as kubectl writes it, such as `deployment/products`. */
export function workloadReference({ resource, workload }: FoundWorkload): string {
  return `${resource.kind.toLowerCase()}/${workload.metadata.name}`;
}

/** Gets an object that the user has named. If it does not exist, the error suggests a similar name. */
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

/** Returns a hint with the names that the user may have meant. It never suggests devtunnel's own objects. */
export async function suggestObject(
  cluster: Cluster,
  resource: Resource<KubeObject>,
  namespace: string,
  typed: string,
): Promise<string | undefined> {
  const others = await cluster.list(resource, { namespace }).catch(ignoreError("listing names to suggest"));
  const names = (others ?? []).flatMap(({ metadata }) => (metadata.labels[ROLE_LABEL] ? [] : metadata.name));
  return suggest(typed, names);
}
