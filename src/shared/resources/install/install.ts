// This folder installs, finds and removes the agent, and builds the relay's manifest. It runs on the laptop with the
// user's credentials, and none of it is in the agent's bundle. manifest.ts builds the objects, plan.ts compares them
// with the cluster, this file applies the plan, and rollout.ts waits for the pod.

import { AGENT_NAME } from "../../kube/agent-constants.ts";
import { type Cluster, hasStatus } from "../../kube/cluster.ts";
import { isJsonObject } from "../../kube/merge-patch.ts";
import { DEPLOYMENTS, type Pod } from "../../kube/objects.ts";
import { pause } from "../../util/async.ts";
import { codeOf, messageOf, UserError } from "../../util/errors.ts";
import type { ExposureSettings } from "./agent-exposure.ts";
import { installedSettings } from "./deployment.ts";
import { objectKey, type ResourceRef } from "./objects.ts";
import type { RouterAccess } from "./permissions.ts";
import { type InstallOptions, type InstallPlan, type InstallStep, planInstall } from "./plan.ts";
import { readBundle } from "./pod.ts";
import { type InstallProgress, waitUntilAgentEnded, waitUntilAgentReady } from "./rollout.ts";

export type { InstallOptions } from "./plan.ts";

export interface InstallResult extends ExposureSettings {
  pod: Pod;
  /** Whether the agent may write EndpointSlices. */
  slices: boolean;
  routers: RouterAccess;
  changed: boolean;
}

/** Records what an install has written, so that it can be rolled back. */
interface Journal {
  /** The first step taken on each object. Its `before` is the object as it was before this install. */
  steps: Map<string, InstallStep>;
  /** True if the agent had no Deployment when this install was planned. */
  first: boolean;
  wroteDeployment: boolean;
}

const MAX_ATTEMPTS = 6;
const RETRY_MS = 400;
/** How long a failed first install waits for its pod to be removed. */
const LAST_POD_MS = 5000;

/**
 * Installs or upgrades the agent, and resolves once its pod is ready. If that fails or `signal` aborts, the cluster is
 * put back as it was. When somebody else installs at the same time, it starts over from what they made.
 */
export async function installAgent(
  cluster: Cluster,
  options: InstallOptions,
  progress: InstallProgress,
  signal?: AbortSignal,
): Promise<InstallResult> {
  const { namespace } = options;
  const journal: Journal = { steps: new Map(), first: false, wroteDeployment: false };
  const { plan, pod } = await applyUntilReady(cluster, options, journal, progress, signal).catch(
    async (error: unknown) => {
      await rollBack(cluster, namespace, journal, error).catch((failure: unknown) => {
        const hint = `Undoing the install failed too (${messageOf(failure)}); see \`devtunnel agent status\`.`;
        throw new UserError(messageOf(error), { hint, code: codeOf(error), cause: error });
      });
      throw error;
    },
  );
  if (plan.oldRbac.length > 0) {
    progress("Waiting for the old agent to restore its Services");
    await waitUntilAgentEnded(cluster, namespace, { keep: pod });
  }
  await Promise.all([...plan.oldRbac, ...plan.oldCode, ...plan.oldExposure].map((ref) => remove(cluster, ref)));
  // The ready pod may come from someone who installed at the same time, with more permissions.
  const { slices, routers } = installedSettings(pod, namespace);
  return { ...plan.exposureSettings, pod, slices: plan.slices || slices, routers, changed: journal.steps.size > 0 };
}

async function applyUntilReady(
  cluster: Cluster,
  options: InstallOptions,
  journal: Journal,
  progress: InstallProgress,
  signal: AbortSignal | undefined,
): Promise<{ plan: InstallPlan; pod: Pod }> {
  const code = options.code ?? (await readBundle("agent"));
  progress("Checking your permissions");
  for (let attempt = 1; attempt <= MAX_ATTEMPTS; attempt++) {
    signal?.throwIfAborted();
    const plan = await planInstall(cluster, options, code);
    journal.first ||= plan.steps.some(({ resource, before }) => resource === DEPLOYMENTS && !before);
    if (plan.steps.length > 0) progress(`Installing the agent in "${options.namespace}"`);
    if (await applySteps(cluster, plan.steps, journal, signal)) {
      progress("Waiting for the agent's pod");
      const pod = await waitUntilAgentReady(cluster, options.namespace, progress, signal);
      if (pod) return { plan, pod };
    }
    await pause(RETRY_MS * (1 + Math.random()), signal);
  }
  throw new UserError("Somebody else keeps changing the agent's objects.", { hint: "Try again in a moment." });
}

/**
 * Writes the steps in order. Resolves to false if an object has changed since it was read, so the plan is out of date.
 */
async function applySteps(
  cluster: Cluster,
  steps: InstallStep[],
  journal: Journal,
  signal?: AbortSignal,
): Promise<boolean> {
  for (const step of steps) {
    signal?.throwIfAborted();
    const { resource, namespace, name, body, before } = step;
    // Record the step before writing, because a write whose response is lost may still have happened.
    const known = journal.steps.has(objectKey(step));
    if (!known) journal.steps.set(objectKey(step), step);
    try {
      if (before) await cluster.patch(resource, namespace, name, ifUnchanged(body, before.metadata.resourceVersion));
      else await cluster.create(resource, namespace, body);
    } catch (error) {
      // A refused write must not be rolled back. That would undo someone else's write, or be refused too and stop the
      // rollback before it reaches the other objects.
      if (!known && hasStatus(error, 400, 403, 404, 409, 422)) journal.steps.delete(objectKey(step));
      if (hasStatus(error, 409) || (before && hasStatus(error, 404))) return false;
      throw error;
    }
    journal.wroteDeployment ||= resource === DEPLOYMENTS;
  }
  return true;
}

function ifUnchanged(body: { metadata?: object }, resourceVersion: string): object {
  return { ...body, metadata: { ...body.metadata, resourceVersion } };
}

async function rollBack(cluster: Cluster, namespace: string, journal: Journal, cause: unknown): Promise<void> {
  const steps = [...journal.steps.values()].reverse();
  if (steps.length === 0) return;
  if (journal.first && !journal.wroteDeployment && codeOf(cause) !== "agent-not-ready") {
    // Someone else may have created a Deployment meanwhile, and their agent depends on the objects that we made.
    if (await cluster.get(DEPLOYMENTS, namespace, AGENT_NAME)) return;
  }
  // If someone else created the Deployment first, it is patched back to what they wrote. It still needs the objects
  // that we created, so those stay.
  const wasOvertaken = journal.first && steps.some(({ resource, before }) => resource === DEPLOYMENTS && before);
  for (const step of steps) {
    const { resource, name, body, before } = step;
    if (before) await cluster.patch(resource, step.namespace, name, reversePatch(body, before));
    else if (!wasOvertaken) await remove(cluster, step);
  }
  if (journal.first && !wasOvertaken && codeOf(cause) === "agent-not-ready")
    await waitUntilAgentEnded(cluster, namespace, { timeoutMs: LAST_POD_MS });
}

/** Builds the JSON merge patch that undoes `patch`. `before` is the object that `patch` was applied to. */
function reversePatch(patch: object, before: object): object {
  const old = new Map(Object.entries(before));
  const reverse = ([key, value]: [string, unknown]): [string, unknown] => {
    const previous: unknown = old.get(key);
    return [key, isJsonObject(value) && isJsonObject(previous) ? reversePatch(value, previous) : (previous ?? null)];
  };
  return Object.fromEntries(Object.entries(patch).map(reverse));
}

async function remove(cluster: Cluster, { resource, namespace, name }: ResourceRef): Promise<void> {
  await cluster.delete(resource, namespace, name);
}
