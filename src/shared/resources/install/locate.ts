import { AGENT_NAME, SHARED_AGENT_NAMESPACE } from "../../kube/agent-constants.ts";
import { type Cluster, hasStatus, unlessForbidden } from "../../kube/cluster.ts";
import { DEPLOYMENTS, isPodReady, PODS, type Pod, type Workload } from "../../kube/objects.ts";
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
  /** The newest that is ready. */
  pod: Pod | undefined;
}

/** What there is of an agent in one namespace. */
export interface AgentObjects {
  namespace: string;
  /** Also missing if we may not read it. */
  deployment: Workload | undefined;
  pods: Pod[];
}

export async function findAgent(cluster: Cluster, query: AgentQuery): Promise<FoundAgent | undefined> {
  const found = await findAgentObjects(cluster, query, readAgentObjectsLazily);
  return found && { namespace: found.namespace, pod: readyAgentPod(found) };
}

/** Why the agent in `namespace` has no ready pod. Nothing if it has one. */
export async function agentProblem(cluster: Cluster, namespace: string): Promise<string | undefined> {
  const sighting = await readAgentObjects(cluster, namespace);
  if (readyAgentPod(sighting)) return undefined;
  if (!isInstalled(sighting)) return `No agent is installed in the namespace "${namespace}".`;
  return (await explainAgentProblem(cluster, sighting)).text;
}

/** Asks every namespace at once. A 403 counts only from the first, and only if no other has an agent. */
export async function findAgentObjects(
  cluster: Cluster,
  query: AgentQuery,
  see = readAgentObjects,
): Promise<AgentObjects | undefined> {
  const namespaces = new Set([query.agentNamespace ?? query.namespace, query.namespace, SHARED_AGENT_NAMESPACE]);
  const looks = [...namespaces].map((namespace) => see(cluster, namespace));
  for (const each of looks) each.catch(() => {});
  let forbidden: unknown;
  for (const each of looks) {
    try {
      const sighting = await each;
      if (isInstalled(sighting)) return sighting;
    } catch (error) {
      if (!hasStatus(error, 403)) throw error;
      if (each === looks[0]) forbidden = error;
    }
  }
  if (forbidden) throw forbidden;
  return undefined;
}

export async function readAgentObjects(cluster: Cluster, namespace: string): Promise<AgentObjects> {
  const [pods, deployment] = await Promise.all([podsIn(cluster, namespace), deploymentIn(cluster, namespace)]);
  return { namespace, deployment, pods };
}

/** A ready pod is answer enough, and a request beside the first would cost a TLS handshake. */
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
