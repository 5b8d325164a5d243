// Waits for the agent's pods to become ready, or to end.
import { type Cluster, KubeError } from "../../kube/cluster.ts";
import { hasPodEnded, isPodReady, PODS, type Pod } from "../../kube/objects.ts";
import { pause } from "../../util/async.ts";
import { logIgnored } from "../../util/debug-log.ts";
import { UserError } from "../../util/errors.ts";
import { AGENT_GRACE_SECONDS, AGENT_LABELS } from "./deployment.ts";
import { type AgentProblem, currentAgentPod, diagnoseAgent } from "./diagnose.ts";
import { explainAgentProblem, readAgentObjects } from "./locate.ts";

export type InstallProgress = (text: string) => void;

const POLL_MS = 200;
/**
 * Listing a namespace's events is costly, so it is done only this often, and not at all for a pod that starts quickly.
 */
const EVENTS_EVERY_MS = 4000;
const READY_TIMEOUT_MS = 300_000;
const OUTAGE_MS = 15_000;

/**
 * How long each kind of problem may last before the wait fails. Some pass by themselves: a new ServiceAccount takes a
 * moment to become usable, and the scheduler may need time to make room.
 */
const TOLERATED_MS: Record<AgentProblem["kind"], number> = {
  starting: READY_TIMEOUT_MS,
  scaled: 0,
  crash: 0,
  image: 0,
  admission: 2000,
  quota: 2000,
  scheduling: 10_000,
};

/**
 * Resolves to the ready pod of the Deployment's current template, or to undefined if the Deployment is deleted
 * meanwhile. Rejects with the code `agent-not-ready` and the reason if the pod cannot start.
 */
export async function waitUntilAgentReady(
  cluster: Cluster,
  namespace: string,
  progress: InstallProgress,
  signal?: AbortSignal,
): Promise<Pod | undefined> {
  const started = performance.now();
  let seen = { kind: "starting", since: started };
  let explained: AgentProblem | undefined;
  let explainedAt = started;
  for (; ; await pause(POLL_MS, signal)) {
    signal?.throwIfAborted();
    const objects = await retryDuringOutage(() => readAgentObjects(cluster, namespace), signal);
    if (!objects.deployment) return undefined;
    const pod = currentAgentPod(objects.deployment, objects.pods);
    if (pod && isPodReady(pod)) return pod;

    const now = performance.now();
    const plain = diagnoseAgent(objects.deployment, objects.pods, []);
    if (plain.kind !== seen.kind) [seen, explained] = [{ kind: plain.kind, since: now }, undefined];
    const overdue = now - seen.since >= TOLERATED_MS[plain.kind] && explained?.kind !== "starting";
    if (!overdue && now - explainedAt < EVENTS_EVERY_MS) continue;

    const problem = await retryDuringOutage(() => explainAgentProblem(cluster, objects), signal);
    if (now - seen.since >= TOLERATED_MS[problem.kind]) throw notReady(problem.text, problem);
    if (now - started >= READY_TIMEOUT_MS) {
      throw notReady(`The agent was not ready after ${READY_TIMEOUT_MS / 60_000} minutes. ${problem.text}`, problem);
    }
    if (problem.text !== explained?.text) progress(problem.text);
    [explained, explainedAt] = [problem, now];
  }
}

/** Waits until no agent pod other than `keep` runs. Resolves to false on a timeout, as when a pod is on a lost node. */
export async function waitUntilAgentEnded(
  cluster: Cluster,
  namespace: string,
  { keep, timeoutMs = (AGENT_GRACE_SECONDS + 15) * 1000 }: { keep?: Pod; timeoutMs?: number } = {},
): Promise<boolean> {
  const deadline = performance.now() + timeoutMs;
  const runs = (pod: Pod): boolean => pod.metadata.uid !== keep?.metadata.uid && !hasPodEnded(pod);
  for (; performance.now() < deadline; await pause(POLL_MS)) {
    const pods = await retryDuringOutage(() => cluster.list(PODS, { namespace, labels: AGENT_LABELS }));
    if (!pods.some(runs)) return true;
  }
  return false;
}

function notReady(message: string, { hint }: AgentProblem): UserError {
  return new UserError(message, { hint, code: "agent-not-ready" });
}

/** Retries a read for a while if the API server is unreachable, overloaded or failing. */
async function retryDuringOutage<T>(read: () => Promise<T>, signal?: AbortSignal): Promise<T> {
  const deadline = performance.now() + OUTAGE_MS;
  for (; ; await pause(5 * POLL_MS, signal)) {
    signal?.throwIfAborted();
    try {
      return await read();
    } catch (error) {
      const isTransient =
        error instanceof KubeError && (error.status === 0 || error.status === 429 || error.status >= 500);
      if (!isTransient || performance.now() > deadline) throw error;
      logIgnored("waiting for the agent's pods", error);
    }
  }
}
