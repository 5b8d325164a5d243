import * as v from "valibot";
import type { Cluster } from "../../../shared/kube/cluster.ts";
import { matchesSelector } from "../../../shared/kube/labels.ts";
import { hasPodEnded, isPodReady, PODS, type Pod } from "../../../shared/kube/objects.ts";
import { accessTo } from "../../../shared/kube/paths.ts";
import {
  type FoundWorkload,
  ROLLING_KINDS,
  STATEFUL_SETS,
  workloadReference,
  workloadsBehind,
} from "../../../shared/resources/workload/workloads.ts";
import { pause } from "../../../shared/util/async.ts";
import { UserError } from "../../../shared/util/errors.ts";

const RESTARTED_AT = "kubectl.kubernetes.io/restartedAt";
const ROLLOUT_MS = 10 * 60_000;
const POLL_MS = 500;

const Strategy = v.optional(
  v.object({
    type: v.optional(v.string()),
    rollingUpdate: v.optional(
      v.object({
        maxUnavailable: v.optional(v.union([v.number(), v.string()]), 0),
        maxSurge: v.optional(v.union([v.number(), v.string()]), "25%"),
        partition: v.optional(v.number(), 0),
      }),
      {},
    ),
  }),
  {},
);
const Rolling = v.object({ paused: v.optional(v.boolean()), strategy: Strategy, updateStrategy: Strategy });

interface RestartOptions {
  namespace: string;
  service: string;
  selector: Record<string, string>;
  /** Restarts even if the Service would have no pod for a while. */
  force: boolean;
  progress(text: string): void;
  signal: AbortSignal;
}

/**
 * Rolls the workloads behind a Service as `kubectl rollout restart` does. Resolves to their names once every old pod
 * has ended, since its connections last until then.
 */
export async function restartWorkloads(cluster: Cluster, restart: RestartOptions): Promise<string[]> {
  const { namespace, selector, progress, signal } = restart;
  const found = await workloadsBehind(cluster, namespace, selector);
  assertCanRoll(found, restart);

  const podsNow = async (): Promise<Pod[]> =>
    (await cluster.list(PODS, { namespace, labels: selector })).filter(
      (pod) => !hasPodEnded(pod) && found.some((each) => owns(each, pod)),
    );
  const old = new Set((await podsNow()).map(({ metadata }) => metadata.uid));
  const patch = { spec: { template: { metadata: { annotations: { [RESTARTED_AT]: new Date().toISOString() } } } } };
  for (const { resource, workload } of found) await cluster.patch(resource, namespace, workload.metadata.name, patch);

  const names = found.map(workloadReference);
  for (const deadline = Date.now() + ROLLOUT_MS; Date.now() < deadline; await pause(POLL_MS, signal)) {
    signal.throwIfAborted();
    const pods = await podsNow();
    const remaining = pods.filter(({ metadata }) => old.has(metadata.uid)).length;
    if (remaining === 0 && (old.size === 0 || (pods.length > 0 && pods.every(isPodReady)))) return names;
    progress(`Restarting ${names.join(", ")}: ${old.size - remaining} of ${old.size} old pods have ended`);
  }
  throw new UserError(`The restart of ${names.join(", ")} has not finished after ${ROLLOUT_MS / 60_000} minutes.`, {
    hint: `See why with \`kubectl rollout status -n ${namespace} ${names[0]}\`.`,
  });
}

/** Throws unless the user may restart at least one kind of workload in the namespace. */
export async function assertMayRestart(cluster: Cluster, namespace: string): Promise<void> {
  const permissions = ROLLING_KINDS.map((kind) => cluster.can(accessTo("patch", kind, namespace)));
  if ((await Promise.all(permissions)).includes(true)) return;
  throw new UserError(`Cannot restart anything: you may not patch deployments in namespace "${namespace}".`, {
    hint: "Leave out --restart, or ask an admin for that permission.",
    code: "missing-right",
  });
}

function assertCanRoll(found: FoundWorkload[], { service, force }: RestartOptions): void {
  const refuse = (why: string, hint = "Restart its callers, or its pods, yourself."): UserError =>
    new UserError(`${why}, so nothing was restarted.`, { hint });
  if (found.length === 0) throw refuse(`No Deployment, StatefulSet or DaemonSet runs the pods of ${service}`);
  for (const each of found) {
    const { paused, strategy, updateStrategy } = v.parse(Rolling, each.workload.spec);
    if (paused || updateStrategy.type === "OnDelete" || updateStrategy.rollingUpdate.partition > 0) {
      throw refuse(`${workloadReference(each)} is paused or does not roll by itself`);
    }
    if (!force && causesDowntime(each, strategy)) {
      const why = `${workloadReference(each)} ends its last pod before it starts a new one, and everyone's requests would fail meanwhile`;
      throw refuse(why, "Restart its callers instead, or add --force.");
    }
  }
}

function causesDowntime({ resource, workload }: FoundWorkload, strategy: v.InferOutput<typeof Strategy>): boolean {
  const { replicas } = workload.spec;
  if (strategy.type === "Recreate") return true;
  if (!replicas) return false;
  if (resource === STATEFUL_SETS) return replicas === 1;
  const pods = (amount: number | string): number =>
    typeof amount === "number" ? amount : (Number.parseInt(amount, 10) * replicas) / 100;
  const { maxUnavailable, maxSurge } = strategy.rollingUpdate;
  // If no extra pod is allowed, Kubernetes ends one pod even if maxUnavailable rounds down to zero.
  return Math.max(pods(maxUnavailable), pods(maxSurge) === 0 ? 1 : 0) >= replicas;
}

function owns({ workload }: FoundWorkload, pod: Pod): boolean {
  return matchesSelector(workload.spec.selector, pod.metadata.labels);
}
