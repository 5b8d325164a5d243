import { KubeClient } from "../../shared/kube/client.ts";
import type { Scope } from "../../shared/protocol/gateway/grant.ts";
import type { Profile } from "../../shared/protocol/profile.ts";
import { agentProblem, findAgent } from "../../shared/resources/install/locate.ts";
import { readDirectory } from "../../shared/tunnel/gate-client.ts";
import { gateTargetOf } from "../../shared/tunnel/gate-target.ts";
import { messageOf, UserError } from "../../shared/util/errors.ts";
import { within } from "../../shared/util/waiting.ts";
import { kubeChoice } from "../connect/kube-session.ts";
import { visitPod } from "./agent-visit.ts";

/** One agent that a profile leads to, or the lack of one. */
export interface Sighted {
  /** A kube context, or one of a relay's clusters. */
  cluster: string | null;
  answers: boolean;
  agent: { namespace: string; pod: string; version: string; serves: Scope } | null;
  problem: string | null;
}

const SURVEY_MS = 12_000;

/** Changes nothing, and never rejects. A relay's profile yields every cluster that its token is for. */
export async function survey(profile: Profile): Promise<Sighted[]> {
  const over = new AbortController();
  const look = profile.type === "PortForward" ? byPortForward : byGate;
  const late = (): Error => new UserError(`No answer came within ${SURVEY_MS / 1000} s.`);
  try {
    return await within(SURVEY_MS, look(profile, over.signal), late);
  } catch (error) {
    return [absent(profile.type === "PortForward" ? profile.kubeContext : profile.cluster, messageOf(error))];
  } finally {
    over.abort();
  }
}

async function byPortForward(profile: Profile, signal: AbortSignal): Promise<Sighted[]> {
  const { target } = await kubeChoice(profile);
  // Several profiles are asked at once, so no credential plugin gets the terminal.
  const client = new KubeClient(target);
  signal.addEventListener("abort", () => client.close());
  const found = await findAgent(client, { agentNamespace: profile.agent.namespace, namespace: target.namespace });
  if (!found) return [absent(target.context, `No agent is installed for the namespace "${target.namespace}".`)];
  if (!found.pod) return [absent(target.context, (await agentProblem(client, found.namespace)) ?? "It is starting.")];
  const welcome = await visitPod(client, found.pod.metadata, async (session) => session.welcome, signal);
  const { namespace, pod, version, namespaces: serves } = welcome;
  return [{ cluster: target.context, answers: true, agent: { namespace, pod, version, serves }, problem: null }];
}

async function byGate(profile: Profile, signal: AbortSignal): Promise<Sighted[]> {
  const { clusters } = await readDirectory(await gateTargetOf(profile, process.env), signal);
  const sighted = clusters.flatMap(({ name, agents }): Sighted[] => {
    if (agents.length === 0) return [absent(name, "No agent for the token's namespaces is connected.")];
    return agents.map(({ answers, ...agent }) => ({
      cluster: name ?? null,
      answers,
      agent,
      problem: answers ? null : "The agent does not answer the relay.",
    }));
  });
  const hasOwn = clusters.some(({ name }) => name === undefined || name === (profile.cluster ?? name));
  return hasOwn ? sighted : [absent(profile.cluster, "The relay has no such cluster for this token."), ...sighted];
}

function absent(cluster: string | undefined, problem: string): Sighted {
  return { cluster: cluster ?? null, answers: false, agent: null, problem };
}
