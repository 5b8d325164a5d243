import type { Cluster } from "../../shared/kube/cluster.ts";
import { DEPLOYMENTS, type Resource, type Workload } from "../../shared/kube/objects.ts";
import type { WorkloadRef } from "../../shared/protocol/sandbox/spec.ts";
import { roleOf } from "../../shared/resources/intercept/managed-objects.ts";
import { DAEMON_SETS, REPLICA_SETS, STATEFUL_SETS, suggestObject } from "../../shared/resources/workload/workloads.ts";
import type { FieldErrorFactory } from "./spec-file.ts";

const ROLLOUTS: Resource<Workload> = {
  ...DEPLOYMENTS,
  apiVersion: "argoproj.io/v1alpha1",
  kind: "Rollout",
  plural: "rollouts",
};

export const WORKLOAD_KINDS: Record<WorkloadRef["kind"], Resource<Workload>> = {
  Deployment: DEPLOYMENTS,
  StatefulSet: STATEFUL_SETS,
  DaemonSet: DAEMON_SETS,
  ReplicaSet: REPLICA_SETS,
  Rollout: ROLLOUTS,
  ArgoRollout: ROLLOUTS,
};

/** The workload that a sandbox stands in for. `fault` is for the field that names it. */
export async function readOriginal(
  cluster: Cluster,
  { kind, namespace, name }: WorkloadRef,
  fault: FieldErrorFactory,
): Promise<Workload> {
  const resource = WORKLOAD_KINDS[kind];
  const workload = await cluster.get(resource, namespace, name);
  if (workload && roleOf(workload)) throw fault(["name"], `names a ${kind} of devtunnel's own`);
  if (workload) return workload;
  const hint = await suggestObject(cluster, resource, namespace, name);
  throw fault(["name"], `is "${name}", and the namespace ${namespace} has no such ${kind}`, hint);
}
