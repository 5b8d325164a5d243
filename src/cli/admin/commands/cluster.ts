import { KubeClient } from "../../../shared/kube/client/client.ts";
import type { Scope } from "../../../shared/protocol/gateway/grant.ts";
import type { Profile } from "../../../shared/protocol/profile.ts";
import { agentProblem, findAgent } from "../../../shared/resources/install/locate.ts";
import { fetchGatewayDirectory } from "../../../shared/tunnel/gateway-client.ts";
import { loadGatewayTarget } from "../../../shared/tunnel/gateway-target.ts";
import { messageOf, UserError } from "../../../shared/util/errors.ts";
import { within } from "../../../shared/util/async.ts";
import { kubeConfigOfProfile } from "../../connect/resolve-config.ts";
import { withPodSession } from "../agent-session.ts";

/** One agent that a profile leads to, or the lack of one. */
export interface AgentProbe {
  /** A kube context, or one of a relay's clusters. */
  cluster: string | null;
  answers: boolean;
  agent: { namespace: string; pod: string; version: string; serves: Scope } | null;
  problem: string | null;
}

const PROBE_TIMEOUT_MS = 12_000;

/** Changes nothing, and never rejects. A relay's profile yields every cluster that its token is for. */
export async function probeProfile(profile: Profile): Promise<AgentProbe[]> {
  const over = new AbortController();
  const look = profile.type === "PortForward" ? probeByPortForward : probeByGateway;
  const late = (): Error => new UserError(`No answer came within ${PROBE_TIMEOUT_MS / 1000} s.`);
  try {
    return await within(PROBE_TIMEOUT_MS, look(profile, over.signal), late);
  } catch (error) {
    return [unreachable(profile.type === "PortForward" ? profile.kubeContext : profile.cluster, messageOf(error))];
  } finally {
    over.abort();
  }
}

async function probeByPortForward(profile: Profile, signal: AbortSignal): Promise<AgentProbe[]> {
  const { target } = await kubeConfigOfProfile(profile);
  // Several profiles are asked at once, so no credential plugin gets the terminal.
  const client = new KubeClient(target);
  signal.addEventListener("abort", () => client.close());
  const found = await findAgent(client, { agentNamespace: profile.agent.namespace, namespace: target.namespace });
  if (!found) return [unreachable(target.context, `No agent is installed for the namespace "${target.namespace}".`)];
  if (!found.pod)
    return [unreachable(target.context, (await agentProblem(client, found.namespace)) ?? "It is starting.")];
  const welcome = await withPodSession(client, found.pod.metadata, async (session) => session.welcome, signal);
  const { namespace, pod, version, namespaces: serves } = welcome;
  return [{ cluster: target.context, answers: true, agent: { namespace, pod, version, serves }, problem: null }];
}

async function probeByGateway(profile: Profile, signal: AbortSignal): Promise<AgentProbe[]> {
  const { clusters } = await fetchGatewayDirectory(await loadGatewayTarget(profile, process.env), signal);
  const sighted = clusters.flatMap(({ name, agents }): AgentProbe[] => {
    if (agents.length === 0) return [unreachable(name, "No agent for the token's namespaces is connected.")];
    return agents.map(({ answers, ...agent }) => ({
      cluster: name ?? null,
      answers,
      agent,
      problem: answers ? null : "The agent does not answer the relay.",
    }));
  });
  const hasOwn = clusters.some(({ name }) => name === undefined || name === (profile.cluster ?? name));
  return hasOwn ? sighted : [unreachable(profile.cluster, "The relay has no such cluster for this token."), ...sighted];
}

function unreachable(cluster: string | undefined, problem: string): AgentProbe {
  return { cluster: cluster ?? null, answers: false, agent: null, problem };
}
