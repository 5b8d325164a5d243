// Removes the parts of a sandbox, its forks and resources, that its record no longer names. Each part has a Service
// that owns its other objects, so deleting that Service removes the part. See shared/resources/sandbox.ts.
import { type Cluster, hasStatus } from "../../shared/kube/cluster.ts";
import { hasPodEnded, PODS, type Pod, SERVICES, type Service } from "../../shared/kube/objects.ts";
import { FORK_LABEL, forkObjectName, resourceObjectName, SANDBOX_LABEL } from "../../shared/protocol/sandbox/names.ts";
import { parseRecord, RECORD_ANNOTATION } from "../../shared/protocol/sandbox/record.ts";
import { workloadsOf } from "../../shared/protocol/sandbox/spec.ts";
import { roleOf } from "../../shared/resources/intercept/managed-objects.ts";
import { JOBS, jobCondition, ResourceRecord, STEP_LABEL } from "../../shared/resources/sandbox.ts";
import { excerpt, newestPod, podProblem } from "../../shared/resources/workload/pod-status.ts";
import { messageOf } from "../../shared/util/errors.ts";
import { desiredState, isBeingDeleted, type SandboxOwnerService } from "./records.ts";

/** How far the removal of a sandbox, or of its unwanted parts, has got. */
export interface TeardownStatus {
  /** What the teardown is waiting for, or why it is stuck. It is undefined once everything is gone. */
  text: string | undefined;
  isStuck: boolean;
  /** The delete steps that failed and were skipped. */
  warnings: string[];
}

interface NamespaceSnapshot {
  owner: SandboxOwnerService;
  unwanted: Service[];
  pods: Pod[];
}

/**
 * A pod on a lost node stays Terminating forever, so the teardown stops waiting for a pod this long after it was due to
 * end.
 */
const OVERDUE_MS = 60_000;

/** Returns the part Services that belong to this owner Service, and that its record no longer names. */
export function unwantedParts(owner: SandboxOwnerService, services: Service[]): Service[] {
  const owned = services.filter(({ metadata }) => metadata.ownerReferences.some(({ uid }) => uid === owner.uid));
  const wanted = owned.length > 0 ? wantedNames(owner) : [];
  return owned.filter(({ metadata }) => !wanted.includes(metadata.name));
}

/**
 * Takes the next steps in removing the unwanted parts: forks first, then resources, newest first. Call it until the
 * status has no `text`. Each call starts from what is in the cluster, so it is safe to interrupt. The caller deletes
 * the owner Services themselves.
 */
export async function removeUnwantedParts(cluster: Cluster, owners: SandboxOwnerService[]): Promise<TeardownStatus> {
  const snapshots = await Promise.all(owners.map((owner) => takeSnapshot(cluster, owner)));
  const warnings: string[] = [];
  const waiting = (text: string | undefined): TeardownStatus => ({ text, isStuck: false, warnings });
  const remove = ({ metadata }: Service): Promise<boolean> =>
    cluster.delete(SERVICES, metadata.namespace, metadata.name);
  const isForced = owners.some(({ record }) => record.ending?.force);

  const forks = snapshots.flatMap(({ unwanted }) => unwanted.filter((part) => roleOf(part) === "fork"));
  await Promise.all(forks.map(remove));
  if (!isForced && snapshots.some(hasUnwantedForkPod)) return waiting("Waiting for the forks' pods to end");

  const resources = snapshots
    .flatMap((snapshot) =>
      snapshot.unwanted.flatMap((part) =>
        roleOf(part) === "fork" ? [] : { part, snapshot, ...resourceRecordOf(part) },
      ),
    )
    .sort((a, b) => b.createdAt.localeCompare(a.createdAt));
  for (const { part, snapshot, name, deleteSteps } of resources) {
    if (!isForced && snapshot.pods.some(isCreating)) return waiting(`Waiting for a create step of ${name} to end`);
    // If a delete step fails while the sandbox is being deleted, the sandbox stays so that the user sees the failure.
    // If the sandbox lives on, the failure is only a warning, because it must not block the next apply.
    const maySkipFailures = isForced || !isBeingDeleted(snapshot.owner.record);
    const failures: string[] = [];
    for (const step of deleteSteps) {
      const outcome = await advanceDeleteJob(cluster, snapshot, step.job);
      if (outcome === "done") continue;
      const what = `delete step ${step.name} of ${name}`;
      if (!outcome.hasFailed) return waiting(`Running the ${what}${outcome.why ? `: ${outcome.why}` : ""}`);
      const text = `The ${what} failed: ${outcome.why}.`;
      if (!maySkipFailures) return { text, isStuck: true, warnings };
      failures.push(text);
    }
    await remove(part);
    warnings.push(...failures);
  }

  const hasPodsLeft = snapshots.some(({ owner, pods }) => !desiredState(owner) && pods.length > 0);
  return waiting(hasPodsLeft && !isForced ? "Waiting for the last pods to go" : undefined);
}

function wantedNames(owner: SandboxOwnerService): string[] {
  const { namespace, record } = owner;
  const applied = desiredState(owner);
  if (!applied) return [];
  const forks = workloadsOf(applied.spec).filter(({ type, of }) => type === "fork" && of.namespace === namespace);
  return [
    ...forks.map(({ name }) => forkObjectName(record.name, name)),
    ...applied.resources.map(({ name }) => resourceObjectName(record.name, name)),
  ];
}

async function takeSnapshot(cluster: Cluster, owner: SandboxOwnerService): Promise<NamespaceSnapshot> {
  const scope = { namespace: owner.namespace, labels: { [SANDBOX_LABEL]: owner.record.name } };
  const [services, pods] = await Promise.all([cluster.list(SERVICES, scope), cluster.list(PODS, scope)]);
  const isOverdue = ({ metadata }: Pod): boolean =>
    Date.parse(metadata.deletionTimestamp ?? "") + OVERDUE_MS < Date.now();
  return { owner, unwanted: unwantedParts(owner, services), pods: pods.filter((pod) => !isOverdue(pod)) };
}

function hasUnwantedForkPod({ owner, pods }: NamespaceSnapshot): boolean {
  const wanted = wantedNames(owner);
  return pods.some(({ metadata: { labels } }) => FORK_LABEL in labels && !wanted.includes(labels[FORK_LABEL] ?? ""));
}

/** Whether the pod is still running a create step. Such a pod becomes ready when its script has succeeded. */
function isCreating(pod: Pod): boolean {
  const isReady = pod.status.conditions.some(({ type, status }) => type === "Ready" && status === "True");
  return pod.metadata.labels[STEP_LABEL] === "create" && !hasPodEnded(pod) && !isReady;
}

/**
 * Reads a resource's delete steps. If its Service has no record, no create step has run, so there is nothing to undo.
 */
function resourceRecordOf(part: Service): Omit<ResourceRecord, "version"> {
  if (RECORD_ANNOTATION in part.metadata.annotations) return parseRecord(ResourceRecord, part);
  return { name: part.metadata.name, createdAt: "", deleteSteps: [] };
}

/** Starts a delete step by resuming its suspended Job, and reports how that Job is doing. */
async function advanceDeleteJob(
  cluster: Cluster,
  { owner: { namespace }, pods }: NamespaceSnapshot,
  name: string,
): Promise<"done" | { hasFailed: boolean; why: string | undefined }> {
  try {
    const job = await cluster.get(JOBS, namespace, name);
    if (!job) return { hasFailed: true, why: `its Job ${name} is gone` };
    if (jobCondition(job, "Complete")) return "done";
    if (job.spec.suspend) await cluster.patch(JOBS, namespace, name, { spec: { suspend: false } });
    const pod = newestPod(
      pods.filter(({ metadata }) => metadata.ownerReferences.some(({ uid }) => uid === job.metadata.uid)),
    );
    const failure = jobCondition(job, "Failed");
    const why = (pod && podProblem(pod)?.text) ?? (failure && excerpt(failure.message ?? ""));
    return { hasFailed: failure !== undefined, why };
  } catch (error) {
    if (!hasStatus(error, 403)) throw error;
    return { hasFailed: true, why: excerpt(messageOf(error)) };
  }
}
