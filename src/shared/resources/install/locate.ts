// Finds an installed agent in the cluster.
import { AGENT_NAME, SHARED_AGENT_NAMESPACE } from "../../kube/agent-constants.ts";
import { type Cluster, hasStatus, unlessForbidden } from "../../kube/cluster.ts";
import { DEPLOYMENTS, isPodReady, PODS, type Pod, type Workload } from "../../kube/objects.ts";
import { ignoreError } from "../../util/debug-log.ts";
import { EVENTS } from "../kinds.ts";
import { newestPod } from "../workload/pod-status.ts";
import { AGENT_LABELS } from "./deployment.ts";
import { type AgentProblem, currentAgentPod, diagnoseAgent } from "./diagnose.ts";

export interface AgentQuery {
  /** The profile's `agent.namespace`. */
  agentNamespace?: string | undefined;
  /** The connection's namespace. */
  namespace: string;
}

interface FoundAgent {
  namespace: string;
  /** The agent's newest ready pod, if it has one. */
  pod: Pod | undefined;
}

/** The agent's Deployment and pods in one namespace. */
export interface AgentObjects {
  namespace: string;
  /** Undefined if there is none, or if the user may not read it. */
  deployment: Workload | undefined;
  pods: Pod[];
}

export async function findAgent(cluster: Cluster, query: AgentQuery): Promise<FoundAgent | undefined> {
  const found = await findAgentObjects(cluster, query, readAgentObjectsLazily);
  return found && { namespace: found.namespace, pod: readyAgentPod(found) };
}

/** Explains why the agent in `namespace` has no ready pod. Resolves to undefined if it has one. */
export async function agentProblem(cluster: Cluster, namespace: string): Promise<string | undefined> {
  const objects = await readAgentObjects(cluster, namespace);
  if (readyAgentPod(objects)) return undefined;
  if (!isInstalled(objects)) return `No agent is installed in the namespace "${namespace}".`;
  return (await explainAgentProblem(cluster, objects)).text;
}

/**
 * Looks for an agent in the profile's namespace for it, the connection's namespace and the shared one, and prefers them
 * in that order. All are queried at once. A 403 is thrown only for the first, and only if no other has an agent.
 */
export async function findAgentObjects(
  cluster: Cluster,
  query: AgentQuery,
  read = readAgentObjects,
): Promise<AgentObjects | undefined> {
  const namespaces = new Set([query.agentNamespace ?? query.namespace, query.namespace, SHARED_AGENT_NAMESPACE]);
  const queries = [...namespaces].map((namespace) => read(cluster, namespace));
  // The loop below reports the errors that matter, but may return before it has awaited every query.
  for (const each of queries) each.catch(ignoreError("looking for an agent"));
  let forbidden: unknown;
  for (const each of queries) {
    try {
      const objects = await each;
      if (isInstalled(objects)) return objects;
    } catch (error) {
      if (!hasStatus(error, 403)) throw error;
      if (each === queries[0]) forbidden = error;
    }
  }
  if (forbidden) throw forbidden;
  return undefined;
}

export async function readAgentObjects(cluster: Cluster, namespace: string): Promise<AgentObjects> {
  const [pods, deployment] = await Promise.all([podsIn(cluster, namespace), deploymentIn(cluster, namespace)]);
  return { namespace, deployment, pods };
}

/**
 * Reads the Deployment only if no pod is ready. A ready pod is all that `findAgent` needs, and a second request in
 * parallel would cost another TLS handshake.
 */
async function readAgentObjectsLazily(cluster: Cluster, namespace: string): Promise<AgentObjects> {
  const pods = await podsIn(cluster, namespace);
  return { namespace, pods, deployment: pods.some(isPodReady) ? undefined : await deploymentIn(cluster, namespace) };
}

function podsIn(cluster: Cluster, namespace: string): Promise<Pod[]> {
  return cluster.list(PODS, { namespace, labels: AGENT_LABELS });
}

function deploymentIn(cluster: Cluster, namespace: string): Promise<Workload | undefined> {
  return unlessForbidden(cluster.get(DEPLOYMENTS, namespace, AGENT_NAME));
}

export function readyAgentPod({ pods }: AgentObjects): Pod | undefined {
  return newestPod(pods.filter(isPodReady));
}

/** Diagnoses the agent, and reads the namespace's events only when they could add to the diagnosis. */
export async function explainAgentProblem(
  cluster: Cluster,
  { namespace, deployment, pods }: AgentObjects,
): Promise<AgentProblem> {
  const plain = diagnoseAgent(deployment, pods, []);
  const eventsMayTell = (plain.kind === "starting" || plain.kind === "scheduling") && currentAgentPod(deployment, pods);
  if (!eventsMayTell) return plain;
  return diagnoseAgent(deployment, pods, (await unlessForbidden(cluster.list(EVENTS, { namespace }))) ?? []);
}

function isInstalled({ deployment, pods }: AgentObjects): boolean {
  return deployment !== undefined || currentAgentPod(undefined, pods) !== undefined;
}
