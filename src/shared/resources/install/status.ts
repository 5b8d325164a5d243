import { AGENT_NAME } from "../../kube/agent-constants.ts";
import { type Cluster, unlessForbidden } from "../../kube/cluster.ts";
import type { AgentScope } from "../agent-scope.ts";
import { ROLES } from "../kinds.ts";
import { agentUrl } from "./agent-exposure.ts";
import { installedSettings } from "./deployment.ts";
import { currentAgentPod } from "./diagnose.ts";
import { type AgentQuery, explainAgentProblem, findAgentObjects, readyAgentPod } from "./locate.ts";
import { writesSlices } from "./permissions.ts";

export interface AgentStatus {
  namespace: string;
  pod: string | null;
  ready: boolean;
  version: string | null;
  image: string;
  scope: AgentScope;
  /** Whether it may write EndpointSlices. */
  slices: boolean;
  /** Where it is exposed. */
  url: string | null;
  /** The relay that it dials. */
  relay: string | null;
  /** Of its containers. The agent's process restarts inside its container, which only its log shows. */
  restarts: number;
  /** Why it is not ready, or why its upgrade is stuck. */
  problem: string | null;
}

/** Nothing if no agent is installed. */
export async function agentStatus(cluster: Cluster, query: AgentQuery): Promise<AgentStatus | undefined> {
  const sighting = await findAgentObjects(cluster, query);
  if (!sighting) return undefined;
  const { namespace, deployment, pods } = sighting;
  const ready = readyAgentPod(sighting);
  const current = currentAgentPod(deployment, pods);
  const pod = ready ?? current;
  const template = pod ?? deployment?.spec.template;
  if (!template) return undefined;
  const [role, problem] = await Promise.all([
    unlessForbidden(cluster.get(ROLES, namespace, AGENT_NAME)),
    ready && ready === current ? undefined : explainAgentProblem(cluster, sighting),
  ]);
  const { version, image, scope, slices, exposure, relay } = installedSettings(template, namespace);
  return {
    namespace,
    pod: pod?.metadata.name ?? null,
    ready: ready !== undefined,
    version: version ?? null,
    image,
    scope,
    slices: role ? writesSlices(role) : slices,
    url: pod && exposure ? await agentUrl(cluster, pod, exposure) : null,
    relay: relay?.url ?? null,
    restarts: pod?.status.containerStatuses.reduce((sum, { restartCount }) => sum + restartCount, 0) ?? 0,
    problem: problem?.text ?? null,
  };
}
