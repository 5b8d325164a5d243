// A fork is a Deployment that runs a modified copy of a workload's pod. This file plans it, applies it, and waits for
// its rollout.
import * as v from "valibot";
import { exactMergePatch } from "../../../shared/kube/merge-patch.ts";
import { DEPLOYMENTS, isPodReady, PODS, type Pod, type Workload } from "../../../shared/kube/objects.ts";
import { FORK_LABEL, forkObjectName, forkOfLabel, shortDigest } from "../../../shared/protocol/sandbox/names.ts";
import { shapeOf, type WorkloadShape } from "../../../shared/protocol/sandbox/record.ts";
import type { ForkSpec } from "../../../shared/protocol/sandbox/spec.ts";
import { partLabels } from "../../../shared/resources/sandbox.ts";
import { excerpt, newestPod, type PodProblem, podProblem } from "../../../shared/resources/workload/pod-status.ts";
import {
  copyOfPod,
  mainContainer,
  type TemplateContainer,
  withVariable,
} from "../../../shared/resources/workload/pod-template.ts";
import { pause } from "../../../shared/util/async.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { suggest } from "../../../shared/util/suggest.ts";
import { applyForkPatch, strategicMerge } from "../patches.ts";
import { type FieldErrorFactory, underField } from "../spec-file.ts";
import { type ChangeContext, envSourceOf, sandboxVariables } from "../variables.ts";
import { APPLY_POLL_MS, type ApplyContext, ensureOwned, ensurePartService, lastWarning } from "./context.ts";

type Labels = Record<string, string>;

type ForkContext = ChangeContext & { routingKey: string };

export interface ForkPlan {
  /** The fork's name in the sandbox. */
  workload: string;
  /** The name of the fork's Service and Deployment. */
  name: string;
  namespace: string;
  labels: Labels;
  podLabels: Labels;
  shape: WorkloadShape;
  /** The spec of the fork's Deployment. */
  spec: { replicas: number; [field: string]: unknown };
}

const Items = v.nullish(v.array(v.looseObject({ name: v.string() })), () => []);

/**
 * Plans a Deployment that runs a copy of the original's pod, labelled so that the original's Services do not select it.
 */
export function planFork(
  original: Workload,
  fork: ForkSpec,
  context: ForkContext,
  fieldError: FieldErrorFactory,
): ForkPlan {
  const { namespace } = fork.forkOf;
  const workload = fork.name ?? fork.forkOf.name;
  const name = forkObjectName(context.name, workload);
  const { spec } = applyCustomizations(original, fork, context, underField(fieldError, "customizations"));

  const originalLabels = original.spec.template.metadata.labels;
  const { labels: kept, annotations, spec: pod } = copyOfPod(spec, originalLabels);
  const labels = { ...partLabels(context.name, "fork"), [FORK_LABEL]: name };
  const podLabels = { ...kept, ...labels, ...forkOfLabel(fork.forkOf.name) };
  if (pod.hostNetwork)
    throw fieldError(["forkOf"], "uses the node's network, where a fork would get the original's requests");
  return {
    workload,
    name,
    namespace,
    labels,
    podLabels,
    shape: shapeOf(originalLabels, pod),
    spec: {
      replicas: spec.replicas ?? 1,
      revisionHistoryLimit: 1,
      selector: { matchLabels: { [FORK_LABEL]: name } },
      template: {
        metadata: { labels: podLabels, annotations },
        spec: pod,
      },
    },
  };
}

/**
 * Returns a copy of the original with the fork's changes applied: first the images, then the variables, then the patch.
 */
function applyCustomizations(
  original: Workload,
  { customizations }: ForkSpec,
  context: ForkContext,
  fieldError: FieldErrorFactory,
): Workload {
  const copy = structuredClone(original);
  copy.spec.replicas = 1;
  const { containers, initContainers } = copy.spec.template.spec;
  const all = [...containers, ...initContainers];
  const container = (name: string | undefined, ...keys: [string, number]): TemplateContainer => {
    const found = name === undefined ? mainContainer(copy) : all.find((each) => each.name === name);
    if (found) return found;
    const hint = suggest(
      name ?? "",
      all.map((each) => each.name),
    );
    throw fieldError([...keys, "container"], `names no container of ${original.metadata.name}`, hint);
  };
  const set = (target: TemplateContainer, name: string, source: object | undefined): void => {
    target.env = withVariable(v.parse(Items, target.env), name, source);
  };

  for (const [index, each] of customizations.images.entries())
    container(each.container, "images", index).image = each.image;
  for (const [name, value] of Object.entries(sandboxVariables(context)))
    set(container(undefined, "env", 0), name, { value });
  for (const [index, each] of customizations.env.entries()) {
    const noPort = (workload: string): Error =>
      fieldError(["env", index, "valueFrom", "fork", "expression"], `asks for a port, and ${workload} declares none`);
    set(container(each.container, "env", index), each.name, envSourceOf(each, context, noPort));
  }
  if (!customizations.patch) return copy;
  const patched = v.safeParse(
    DEPLOYMENTS.schema,
    applyForkPatch(copy, customizations.patch, underField(fieldError, "patch")),
  );
  if (patched.success) return structuredClone(patched.output);
  throw fieldError(["patch", "value"], `leaves ${v.getDotPath(patched.issues[0]) ?? "the workload"} invalid`);
}

/**
 * The annotation on a fork's pod template that holds a digest of the planned spec. It shows whether an apply changes
 * the fork, and which pods are up to date.
 */
const PLAN_ANNOTATION = "devtunnel/plan";

const STARTING = "its pod is starting";

const Planned = v.object({ annotations: v.nullish(v.record(v.string(), v.string()), () => ({})) });

/**
 * Creates the fork, or updates it if it differs from the plan. After an update, it resolves to a function that undoes
 * the update. A new fork needs no undo, because the agent removes whatever is not committed.
 */
export async function applyFork(context: ApplyContext, plan: ForkPlan): Promise<(() => Promise<unknown>) | undefined> {
  const { cluster } = context;
  const { name, namespace, labels } = plan;
  const owner = await ensurePartService(context, namespace, { name, labels }, { [FORK_LABEL]: name });
  const spec = strategicMerge(plan.spec, {
    template: { metadata: { annotations: { [PLAN_ANNOTATION]: shortDigest(plan.spec) } } },
  });
  const old = await ensureOwned(context, DEPLOYMENTS, namespace, owner, { metadata: { name, labels }, spec });
  if (planDigestOf(old.spec.template) === shortDigest(plan.spec) && old.spec.replicas === plan.spec.replicas)
    return undefined;
  const changed = await cluster.patch(DEPLOYMENTS, namespace, name, { spec: exactMergePatch(old.spec, spec) });
  return () => cluster.patch(DEPLOYMENTS, namespace, name, { spec: exactMergePatch(changed.spec, old.spec) });
}

/**
 * Resolves once each fork has enough ready pods, and all of those are up to date. Rejects, with the reason, on a
 * permanent problem or at the deadline.
 */
export async function waitForForks(context: ApplyContext, plans: ForkPlan[]): Promise<void> {
  const { deadline, signal, progress } = context;
  for (; ; await pause(APPLY_POLL_MS, signal)) {
    signal.throwIfAborted();
    const rollouts = await Promise.all(
      plans.map(async (plan) => ({ plan, problem: await rolloutProblem(context, plan) })),
    );
    const waiting = rollouts.flatMap(({ plan, problem }) => (problem ? { fork: plan.workload, ...problem } : []));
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

/** Explains why a fork's rollout is not complete. Returns undefined if it is complete. */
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
