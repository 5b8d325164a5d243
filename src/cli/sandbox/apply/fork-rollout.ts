import * as v from "valibot";
import { DEPLOYMENTS, isPodReady, PODS, type Pod, type Workload } from "../../../shared/kube/objects.ts";
import { FORK_LABEL, shortDigest } from "../../../shared/protocol/sandbox/names.ts";
import { excerpt, type PodProblem, podProblem } from "../../../shared/resources/workload/pod-status.ts";
import { newestPod } from "../../../shared/resources/workload/pod-state.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { pause } from "../../../shared/util/async.ts";
import { exactMergePatch, strategicMerge } from "../patches.ts";
import type { ForkPlan } from "./fork.ts";
import { APPLY_POLL_MS, type ApplyContext, ensureOwned, ensurePartService, lastWarning } from "./context.ts";

/** On a fork's Deployment and pods: a digest of what was asked for, which tells whether an apply changes it. */
const PLAN_ANNOTATION = "devtunnel/plan";

const Planned = v.object({ annotations: v.nullish(v.record(v.string(), v.string()), () => ({})) });

/**
 * Creates the fork, or changes it if it differs. Resolves to the way to take a change back. A fork that was created
 * needs none, since the agent removes what is not committed.
 */
export async function applyFork(making: ApplyContext, plan: ForkPlan): Promise<(() => Promise<unknown>) | undefined> {
  const { cluster } = making;
  const { name, namespace, labels } = plan;
  const owner = await ensurePartService(making, namespace, { name, labels }, { [FORK_LABEL]: name });
  const spec = strategicMerge(plan.spec, {
    template: { metadata: { annotations: { [PLAN_ANNOTATION]: shortDigest(plan.spec) } } },
  });
  const old = await ensureOwned(making, DEPLOYMENTS, namespace, owner, { metadata: { name, labels }, spec });
  if (planDigestOf(old.spec.template) === shortDigest(plan.spec) && old.spec.replicas === plan.spec.replicas)
    return undefined;
  const changed = await cluster.patch(DEPLOYMENTS, namespace, name, { spec: exactMergePatch(old.spec, spec) });
  return () => cluster.patch(DEPLOYMENTS, namespace, name, { spec: exactMergePatch(changed.spec, old.spec) });
}

/** Resolves once only the plan's pods take the fork's requests. Rejects with the reason if they do not in time. */
export async function waitForForks(making: ApplyContext, plans: ForkPlan[]): Promise<void> {
  const { deadline, signal, progress } = making;
  for (; ; await pause(APPLY_POLL_MS, signal)) {
    signal.throwIfAborted();
    const looks = await Promise.all(plans.map(async (plan) => ({ plan, problem: await rolloutProblem(making, plan) })));
    const waiting = looks.flatMap(({ plan, problem }) => (problem ? { fork: plan.workload, ...problem } : []));
    const worst = waiting.find(({ isFinal }) => isFinal) ?? waiting.find(({ text }) => text !== STARTING) ?? waiting[0];
    if (!worst) return;
    if (worst.isFinal || performance.now() > deadline) {
      throw new UserError(`The fork ${worst.fork} is not ready: ${worst.text}.`, {
        hint: `Nothing was changed. ${worst.isFinal ? "Add" : "Allow more with --wait-timeout, or add"} --no-wait to keep it and look inside.`,
      });
    }
    progress(`Waiting for the fork ${worst.fork}: ${worst.text}`);
  }
}

const STARTING = "its pod is starting";

async function rolloutProblem(
  { cluster }: ApplyContext,
  { name, namespace, spec }: ForkPlan,
): Promise<PodProblem | undefined> {
  const [deployment, pods] = await Promise.all([
    cluster.get(DEPLOYMENTS, namespace, name),
    cluster.list(PODS, { namespace, labels: { [FORK_LABEL]: name } }),
  ]);
  if (!deployment) return { text: "it was deleted", isFinal: true };
  const live = pods.filter(({ metadata }) => !metadata.deletionTimestamp);
  const current = live.filter((pod) => planDigestOf(pod) === shortDigest(spec));
  const ready = live.filter(isPodReady);
  if (ready.length >= spec.replicas && ready.every((pod) => current.includes(pod))) return undefined;

  const pod = newestPod(current.filter((each) => !isPodReady(each)));
  if (pod) return podProblem(pod) ?? { text: (await lastWarning(cluster, pod)) ?? STARTING, isFinal: false };
  const { conditions, observedGeneration } = deployment.status;
  const refusal = conditions.find(({ type, status }) => type === "ReplicaFailure" && status === "True")?.message;
  if (!refusal || observedGeneration < deployment.metadata.generation) return { text: STARTING, isFinal: false };
  return {
    text: `the cluster refuses its pod: ${excerpt(refusal.replace(/^pods "[^"]*" is forbidden: /, ""))}`,
    isFinal: false,
  };
}

function planDigestOf({ metadata }: Workload["spec"]["template"] | Pod): string | undefined {
  return v.parse(Planned, metadata).annotations[PLAN_ANNOTATION];
}
