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

/** Where the removal of a sandbox, or of its unwanted parts, has come to. */
export interface TeardownStatus {
  /** What is being waited for, or why it cannot go on. Nothing, once all is gone. */
  text: string | undefined;
  isStuck: boolean;
  /** Delete steps that failed and were passed over. */
  warnings: string[];
}

interface NamespaceSnapshot {
  owner: SandboxOwnerService;
  unwanted: Service[];
  pods: Pod[];
}

/** A pod on a lost node never ends. */
const OVERDUE_MS = 60_000;

/** Those of `services` that are parts of this anchor, and that its record does not name. */
export function unwantedParts(anchor: SandboxOwnerService, services: Service[]): Service[] {
  const owned = services.filter(({ metadata }) => metadata.ownerReferences.some(({ uid }) => uid === anchor.uid));
  const wanted = owned.length > 0 ? wantedNames(anchor) : [];
  return owned.filter(({ metadata }) => !wanted.includes(metadata.name));
}

/**
 * Takes the next steps towards removing all that the anchors do not want: first forks, then resources. It starts from
 * what the cluster has, so it may be cut short at any point. The anchors are the caller's to delete.
 */
export async function removeUnwantedParts(cluster: Cluster, anchors: SandboxOwnerService[]): Promise<TeardownStatus> {
  const sites = await Promise.all(anchors.map((anchor) => takeSnapshot(cluster, anchor)));
  const warnings: string[] = [];
  const waiting = (text: string | undefined): TeardownStatus => ({ text, isStuck: false, warnings });
  const remove = ({ metadata }: Service): Promise<boolean> =>
    cluster.delete(SERVICES, metadata.namespace, metadata.name);
  const isForced = anchors.some(({ record }) => record.ending?.force);

  const forks = sites.flatMap(({ unwanted }) => unwanted.filter((part) => roleOf(part) === "fork"));
  await Promise.all(forks.map(remove));
  if (!isForced && sites.some(hasUnwantedForkPod)) return waiting("Waiting for the forks' pods to end");

  const resources = sites
    .flatMap((site) =>
      site.unwanted.flatMap((part) => (roleOf(part) === "fork" ? [] : { part, site, ...resourceRecordOf(part) })),
    )
    .sort((a, b) => b.createdAt.localeCompare(a.createdAt));
  for (const { part, site, name, deleteSteps } of resources) {
    if (!isForced && site.pods.some(isCreating)) return waiting(`Waiting for a create step of ${name} to end`);
    // A sandbox that is going stays to show the failure. One that is not must stay fit for the next apply.
    const mayPass = isForced || !isBeingDeleted(site.owner.record);
    const failures: string[] = [];
    for (const step of deleteSteps) {
      const outcome = await advanceDeleteJob(cluster, site, step.job);
      if (outcome === "done") continue;
      const what = `delete step ${step.name} of ${name}`;
      if (!outcome.hasFailed) return waiting(`Running the ${what}${outcome.why ? `: ${outcome.why}` : ""}`);
      const text = `The ${what} failed: ${outcome.why}.`;
      if (!mayPass) return { text, isStuck: true, warnings };
      failures.push(text);
    }
    await remove(part);
    warnings.push(...failures);
  }

  const lingers = sites.some(({ owner: anchor, pods }) => !desiredState(anchor) && pods.length > 0);
  return waiting(lingers && !isForced ? "Waiting for the last pods to go" : undefined);
}

function wantedNames(anchor: SandboxOwnerService): string[] {
  const { namespace, record } = anchor;
  const applied = desiredState(anchor);
  if (!applied) return [];
  const forks = workloadsOf(applied.spec).filter(({ type, of }) => type === "fork" && of.namespace === namespace);
  return [
    ...forks.map(({ name }) => forkObjectName(record.name, name)),
    ...applied.resources.map(({ name }) => resourceObjectName(record.name, name)),
  ];
}

async function takeSnapshot(cluster: Cluster, anchor: SandboxOwnerService): Promise<NamespaceSnapshot> {
  const scope = { namespace: anchor.namespace, labels: { [SANDBOX_LABEL]: anchor.record.name } };
  const [services, pods] = await Promise.all([cluster.list(SERVICES, scope), cluster.list(PODS, scope)]);
  const isOverdue = ({ metadata }: Pod): boolean =>
    Date.parse(metadata.deletionTimestamp ?? "") + OVERDUE_MS < Date.now();
  return { owner: anchor, unwanted: unwantedParts(anchor, services), pods: pods.filter((pod) => !isOverdue(pod)) };
}

function hasUnwantedForkPod({ owner: anchor, pods }: NamespaceSnapshot): boolean {
  const wanted = wantedNames(anchor);
  return pods.some(({ metadata: { labels } }) => FORK_LABEL in labels && !wanted.includes(labels[FORK_LABEL] ?? ""));
}

/** A create step's pod is ready once its script has succeeded. */
function isCreating(pod: Pod): boolean {
  const isReady = pod.status.conditions.some(({ type, status }) => type === "Ready" && status === "True");
  return pod.metadata.labels[STEP_LABEL] === "create" && !hasPodEnded(pod) && !isReady;
}

/** Without a record, no create step has run here. */
function resourceRecordOf(part: Service): Omit<ResourceRecord, "version"> {
  if (RECORD_ANNOTATION in part.metadata.annotations) return parseRecord(ResourceRecord, part);
  return { name: part.metadata.name, createdAt: "", deleteSteps: [] };
}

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
