import { loadProfiles, resolveProfile } from "../../../shared/config/resolve-profile.ts";
import { KubeClient } from "../../../shared/kube/client/client.ts";
import type { Scope } from "../../../shared/protocol/gateway/grant.ts";
import type { Profile } from "../../../shared/protocol/profile.ts";
import { agentProblem, findAgent } from "../../../shared/resources/install/locate.ts";
import { fetchGatewayDirectory } from "../../../shared/tunnel/gateway-client.ts";
import { loadGatewayTarget } from "../../../shared/tunnel/gateway-target.ts";
import { within } from "../../../shared/util/async.ts";
import { messageOf, UserError } from "../../../shared/util/errors.ts";
import type { GlobalOptions } from "../../command.ts";
import { kubeConfigOfProfile } from "../../connect/resolve-config.ts";
import { warningLine } from "../../output/phrases.ts";
import { type Paint, print } from "../../output/print.ts";
import { withSpinner } from "../../output/terminal.ts";
import { tableWithHeading } from "../../output/text.ts";
import { scopeText } from "../agent-flags.ts";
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

type Row = AgentProbe & { profile: string; type: Profile["type"] };

export async function run(options: GlobalOptions): Promise<void> {
  const profiles = options.profile
    ? [await resolveProfile(options, process.env)]
    : await loadProfiles(options, process.env);
  const rowsOf = async ({ name, type }: Profile): Promise<Row[]> => {
    // Resolving is what finds that a profile lacks a setting.
    const sighted = await resolveProfile({ ...options, profile: name }, process.env).then(
      probeProfile,
      (error: unknown) => [{ cluster: null, answers: false, agent: null, problem: messageOf(error) }],
    );
    return sighted.map((each) => ({ profile: name, type, ...each }));
  };
  const clusters = await withSpinner("Asking each cluster", async () =>
    (await Promise.all(profiles.map(rowsOf))).flat(),
  );
  await print(options, { clusters }, render);
}

function render({ clusters }: { clusters: Row[] }, paint: Paint): string[] {
  if (clusters.length === 0) return ["There is no profile and no current kube context."];
  const rows = clusters.map(({ profile, type, cluster, answers, agent }) => [
    profile,
    type,
    cluster ?? "-",
    answers ? paint.green("answers") : paint.red("no answer"),
    agent?.version ?? "-",
    agent ? scopeText(agent.serves) : "-",
  ]);
  const heading = ["PROFILE", "TYPE", "CLUSTER", "AGENT", "VERSION", "SERVES"];
  const problems = clusters.flatMap(({ profile, cluster, problem }) => {
    const where = cluster && cluster !== profile ? `${profile}, ${cluster}` : profile;
    return problem ? [warningLine(`${where}: ${problem}`, paint)] : [];
  });
  return [...tableWithHeading(heading, rows, paint), ...(problems.length > 0 ? ["", ...problems] : [])];
}
