// Creates a sandbox's resource, such as a temporary database, by running the create steps of its plugin as Jobs.
import * as v from "valibot";
import { AGENT_NAME } from "../../../shared/kube/agent-constants.ts";
import { unlessForbidden } from "../../../shared/kube/cluster.ts";
import {
  isPodReady,
  KubeObject,
  PODS,
  type Pod,
  type Resource,
  resource,
  SERVICES,
} from "../../../shared/kube/objects.ts";
import { resourceObjectName, SANDBOX_LABEL } from "../../../shared/protocol/sandbox/names.ts";
import { RECORD_ANNOTATION } from "../../../shared/protocol/sandbox/record.ts";
import { NAMESPACES, ROLE_BINDINGS, ROLES } from "../../../shared/resources/kinds.ts";
import { JOBS, type Job, jobCondition, partLabels, type ResourceRecord } from "../../../shared/resources/sandbox.ts";
import { excerpt, podProblem } from "../../../shared/resources/workload/pod-status.ts";
import { pause } from "../../../shared/util/async.ts";
import { ignoreError } from "../../../shared/util/debug-log.ts";
import { codeOf, messageOf, UserError } from "../../../shared/util/errors.ts";
import { outputsOf, type PluginStep } from "../plugins.ts";
import {
  APPLY_POLL_MS,
  type ApplyContext,
  ensureOwned,
  ensurePartService,
  lastWarning,
  type OwnerServiceRef,
} from "./context.ts";
import {
  DELETE_STEP_SECONDS,
  type ResourcePlan,
  STEP_CONTAINER,
  type StepContext,
  stepJob,
  stepsSecretData,
  stepsSecretName,
} from "./step-job.ts";

const Secret = v.looseObject({ ...KubeObject.entries, data: v.nullish(v.record(v.string(), v.string()), () => ({})) });
export const SECRETS: Resource<v.InferOutput<typeof Secret>> = resource("v1", "Secret", "secrets", Secret);

const MAX_OUTPUT_BYTES = 64 << 10;
const RBAC = "rbac.authorization.k8s.io";

/**
 * Runs a resource's create steps. The Jobs of its delete steps are created first, suspended, so that the agent can run
 * them even if this command fails or is killed.
 */
export async function createResource(context: ApplyContext, resource: ResourcePlan): Promise<void> {
  const { cluster, sandbox } = context;
  const { namespace, steps } = resource;
  const name = resourceObjectName(sandbox.name, resource.name);
  const labels = partLabels(sandbox.name, "resource");
  const namespaceLabels = (await unlessForbidden(cluster.get(NAMESPACES, "", namespace)))?.metadata.labels;
  const stepContext = {
    sandbox,
    resource,
    isRestricted: namespaceLabels?.["pod-security.kubernetes.io/enforce"] === "restricted",
  };

  const owner = await ensurePartService(context, namespace, { name, labels });
  const secret = (secretName: string, texts: Record<string, string>): Promise<unknown> => {
    const data = Object.fromEntries(Object.entries(texts).map(([key, text]) => [key, base64(text)]));
    return ensureOwned(context, SECRETS, namespace, owner, { metadata: { name: secretName, labels }, data });
  };
  await secret(stepsSecretName(stepContext), stepsSecretData(resource));
  // Every output starts empty, so that a delete step can still start after a create step has failed.
  await secret(name, Object.fromEntries(outputsOf(steps).map((key) => [key, ""])));
  const record = (value: ResourceRecord | null): Promise<unknown> =>
    cluster.patch(SERVICES, namespace, name, {
      metadata: { annotations: { [RECORD_ANNOTATION]: value && JSON.stringify(value) } },
    });
  const deleteSteps = await createDeleteJobs(context, stepContext, owner);
  await record({ version: 1, name: resource.name, createdAt: new Date().toISOString(), deleteSteps });

  for (const step of steps.create) {
    const data = await runStep(context, stepContext, owner, step).catch(async (error: unknown) => {
      // If the first step never started, there is nothing to delete, so drop the record of the delete steps. The same
      // cause, such as a wrong image, would only block them too.
      if (step === steps.create[0] && codeOf(error) === "never-ran")
        await record(null).catch(ignoreError("dropping a resource's delete steps"));
      throw error;
    });
    if (step.outputs.length > 0) await cluster.patch(SECRETS, namespace, name, { data });
  }
}

/**
 * Copies the Secret with a resource's outputs into `namespace`, since a pod can read only its own namespace's Secrets.
 */
export async function copyOutputs(
  context: ApplyContext,
  from: { name: string; namespace: string },
  namespace: string,
): Promise<void> {
  const { cluster, sandbox } = context;
  const metadata = { name: resourceObjectName(sandbox.name, from.name), labels: partLabels(sandbox.name, "resource") };
  const outputs = await cluster.get(SECRETS, from.namespace, metadata.name);
  if (!outputs) throw new UserError(`The Secret ${metadata.name} with the outputs of ${from.name} is gone.`);
  await ensureOwned(context, SECRETS, namespace, await ensurePartService(context, namespace, metadata), {
    metadata,
    data: outputs.data,
  });
}

/**
 * Creates the suspended Jobs of the delete steps, and a Role that lets the agent resume these Jobs and no others. The
 * agent cannot use that to run other code, because a Job's pod template is immutable.
 */
async function createDeleteJobs(
  context: ApplyContext,
  stepContext: StepContext,
  owner: OwnerServiceRef,
): Promise<ResourceRecord["deleteSteps"]> {
  const { namespace, steps } = stepContext.resource;
  const jobs: ResourceRecord["deleteSteps"] = [];
  for (const step of steps.delete) {
    const { metadata } = await ensureOwned(
      context,
      JOBS,
      namespace,
      owner,
      stepJob(stepContext, "delete", step, DELETE_STEP_SECONDS),
    );
    jobs.push({ name: step.name, job: metadata.name });
  }
  if (jobs.length === 0) return jobs;
  const metadata = { name: owner.name, labels: partLabels(context.sandbox.name, "resource") };
  const rule = {
    apiGroups: ["batch"],
    resources: ["jobs"],
    verbs: ["get", "patch"],
    resourceNames: jobs.map(({ job }) => job),
  };
  await ensureOwned(context, ROLES, namespace, owner, { metadata, rules: [rule] });
  await ensureOwned(context, ROLE_BINDINGS, namespace, owner, {
    metadata,
    roleRef: { apiGroup: RBAC, kind: "Role", name: owner.name },
    subjects: [{ kind: "ServiceAccount", name: AGENT_NAME, namespace: context.sandbox.agentNamespace }],
  });
  return jobs;
}

/** Runs one create step. Resolves to its outputs, base64-encoded as the `data` of a Secret. */
async function runStep(
  context: ApplyContext,
  stepContext: StepContext,
  owner: OwnerServiceRef,
  step: PluginStep,
): Promise<Record<string, string>> {
  const { cluster, deadline, signal, progress, sandbox } = context;
  const { namespace, name } = stepContext.resource;
  const what = `create step ${step.name} of ${name}`;
  // Give the Job a deadline a little after ours, so that it ends by itself if this command is killed.
  const seconds = Math.max(1, Math.ceil((deadline - performance.now()) / 1000)) + 30;
  const job = await ensureOwned(context, JOBS, namespace, owner, stepJob(stepContext, "create", step, seconds));
  try {
    for (; ; await pause(APPLY_POLL_MS, signal)) {
      signal.throwIfAborted();
      const pods = await cluster.list(PODS, { namespace, labels: { [SANDBOX_LABEL]: sandbox.name } });
      const pod = pods.find(({ metadata }) => metadata.ownerReferences.some(({ uid }) => uid === job.metadata.uid));
      if (pod && isPodReady(pod)) return await readOutputs(context, pod, step, what);
      const { why, hasFailed, neverStarted } = await stepStatus(context, job, pod);
      const code = neverStarted ? "never-ran" : undefined;
      if (hasFailed) throw new UserError(`The ${what} failed: ${why}.`, { code });
      if (performance.now() > deadline) {
        throw new UserError(`The ${what} did not end in time${why ? `: ${why}` : ""}.`, {
          hint: "Allow more with --wait-timeout.",
          code,
        });
      }
      progress(`Running the ${what}${why ? `: ${why}` : ""}`);
    }
  } finally {
    await cluster.delete(JOBS, namespace, job.metadata.name).catch(ignoreError("deleting the Job of a create step"));
  }
}

interface StepStatus {
  why: string | undefined;
  hasFailed: boolean;
  /**
   * True only if the script has certainly not run. The pod's phase alone cannot show that, because it may still be
   * Pending after the container has exited.
   */
  neverStarted: boolean;
}

async function stepStatus({ cluster }: ApplyContext, job: Job, pod: Pod | undefined): Promise<StepStatus> {
  if (!pod) {
    const now = await cluster.get(JOBS, job.metadata.namespace, job.metadata.name);
    const failure = now ? jobCondition(now, "Failed") : { message: "its Job was deleted" };
    const why = failure ? excerpt(failure.message ?? "") : await lastWarning(cluster, job);
    return { why, hasFailed: failure !== undefined, neverStarted: !failure && why !== undefined };
  }
  const problem = podProblem(pod);
  const isPending = pod.status.phase === "Pending";
  const state = pod.status.containerStatuses.find(({ name }) => name === STEP_CONTAINER)?.state;
  const why = problem?.text ?? (isPending ? await lastWarning(cluster, pod) : undefined);
  const hasFailed = state?.terminated !== undefined || pod.status.phase === "Failed" || problem?.isFinal === true;
  const neverStarted = isPending && problem !== undefined && (state === undefined || state.waiting !== undefined);
  return {
    why: why ?? (hasFailed ? "its container ended early" : undefined),
    hasFailed,
    neverStarted,
  };
}

async function readOutputs(
  { exec }: ApplyContext,
  { metadata }: Pod,
  { name, outputs }: PluginStep,
  what: string,
): Promise<Record<string, string>> {
  const reads = outputs.map(async (output) => {
    const command = ["sh", "-c", 'exec base64 <"$0"', output.valueFromPath];
    const text = await exec(metadata.namespace, metadata.name, command).catch((cause: unknown) => {
      throw new UserError(`The output ${output.name} of the ${what} cannot be read: ${excerpt(messageOf(cause))}.`, {
        cause,
      });
    });
    const bytes = Buffer.from(text, "base64");
    if (bytes.length <= MAX_OUTPUT_BYTES) return [`${name}.${output.name}`, bytes.toString("base64")];
    throw new UserError(`The output ${output.name} of the ${what} is larger than ${MAX_OUTPUT_BYTES >> 10} KiB.`);
  });
  return Object.fromEntries(await Promise.all(reads));
}

function base64(text: string): string {
  return Buffer.from(text).toString("base64");
}
