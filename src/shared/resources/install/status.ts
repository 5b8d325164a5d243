import { AGENT_NAME } from "../../kube/agent-constants.ts";
import { type Cluster, unlessForbidden } from "../../kube/cluster.ts";
import { type AgentScope, DEFAULT_NFT_IMAGE } from "../agent-settings.ts";
import { ROLES } from "../kinds.ts";
import { agentUrl } from "./agent-exposure.ts";
import { installedSettings } from "./deployment.ts";
import { currentAgentPod } from "./diagnose.ts";
import { type AgentQuery, explainAgentProblem, findAgentObjects, readyAgentPod } from "./locate.ts";
import { type RouterAccess, routerAccessOf, writesSlices } from "./permissions.ts";

export interface AgentStatus {
  namespace: string;
  pod: string | null;
  ready: boolean;
  version: string | null;
  image: string;
  scope: AgentScope;
  /** Whether the agent may write EndpointSlices. */
  slices: boolean;
  routers: RouterAccess;
  /** False if it was installed with `--no-attach`. */
  attach: boolean;
  /** The image with which it loads an attached router's rules. */
  nftImage: string;
  /** The URL of the agent's gateway, if it is exposed. */
  url: string | null;
  /** The URL of the relay that the agent connects to. */
  relay: string | null;
  /** Counts container restarts. The agent's process also restarts inside its container, which only its log shows. */
  restarts: number;
  /** Why the agent is not ready, or why its upgrade is stuck. */
  problem: string | null;
}

/** Gathers what `devtunnel agent status` shows. Resolves to undefined if no agent is installed. */
export async function agentStatus(cluster: Cluster, query: AgentQuery): Promise<AgentStatus | undefined> {
  const objects = await findAgentObjects(cluster, query);
  if (!objects) return undefined;
  const { namespace, deployment, pods } = objects;
  const ready = readyAgentPod(objects);
  const current = currentAgentPod(deployment, pods);
  const pod = ready ?? current;
  const template = pod ?? deployment?.spec.template;
  if (!template) return undefined;
  const [role, problem] = await Promise.all([
    unlessForbidden(cluster.get(ROLES, namespace, AGENT_NAME)),
    ready && ready === current ? undefined : explainAgentProblem(cluster, objects),
  ]);
  const { version, image, scope, slices, routers, attach, nftImage, exposure, relay } = installedSettings(
    template,
    namespace,
  );
  return {
    namespace,
    pod: pod?.metadata.name ?? null,
    ready: ready !== undefined,
    version: version ?? null,
    image,
    scope,
    slices: role ? writesSlices(role) : slices,
    routers: role ? routerAccessOf(role.rules) : routers,
    attach,
    nftImage: nftImage ?? DEFAULT_NFT_IMAGE,
    url: pod && exposure ? await agentUrl(cluster, pod, exposure) : null,
    relay: relay?.url ?? null,
    restarts: pod?.status.containerStatuses.reduce((sum, { restartCount }) => sum + restartCount, 0) ?? 0,
    problem: problem?.text ?? null,
  };
}
