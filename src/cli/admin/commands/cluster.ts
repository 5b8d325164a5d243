import { loadProfiles, resolveProfile } from "../../../shared/config/resolve-profile.ts";
import { KubeClient } from "../../../shared/kube/client/client.ts";
import type { Scope } from "../../../shared/protocol/gateway/grant.ts";
import type { Profile } from "../../../shared/protocol/profile.ts";
import { agentProblem, findAgent } from "../../../shared/resources/install/locate.ts";
import { fetchGatewayDirectory } from "../../../shared/tunnel/gateway-client.ts";
import { loadGatewayTarget } from "../../../shared/tunnel/gateway-target.ts";
import { within } from "../../../shared/util/async.ts";
import { messageOf, UserError } from "../../../shared/util/errors.ts";
import { defineCommand } from "../../command.ts";
import { kubeConfigOfProfile } from "../../connect/resolve-config.ts";
import { warningLine } from "../../output/phrases.ts";
import { type Paint, print } from "../../output/print.ts";
import { withSpinner } from "../../output/terminal.ts";
import { tableWithHeading } from "../../output/text.ts";
import { scopeText } from "../agent-flags.ts";
import { withPodSession } from "../agent-session.ts";

/** The result of probing one agent of a profile. `agent` is null if none was found. */
interface AgentProbe {
  /** A kube context, or one of a relay's clusters. */
  cluster: string | null;
  answers: boolean;
  agent: { namespace: string; pod: string; version: string; serves: Scope } | null;
  problem: string | null;
}

const PROBE_TIMEOUT_MS = 12_000;

/** Only reads, and reports a failure as a result. For a relay, it returns every cluster that the token may use. */
async function probeProfile(profile: Profile): Promise<AgentProbe[]> {
  const finished = new AbortController();
  const probe = profile.type === "PortForward" ? probeByPortForward : probeByGateway;
  const timeoutError = (): Error => new UserError(`No response came within ${PROBE_TIMEOUT_MS / 1000} s.`);
  try {
    return await within(PROBE_TIMEOUT_MS, probe(profile, finished.signal), timeoutError);
  } catch (error) {
    return [unreachable(profile.type === "PortForward" ? profile.kubeContext : profile.cluster, messageOf(error))];
  } finally {
    finished.abort();
  }
}

async function probeByPortForward(profile: Profile, signal: AbortSignal): Promise<AgentProbe[]> {
  const { target } = await kubeConfigOfProfile(profile);
  // Several profiles are probed at once, so a credential plugin is not allowed to prompt on the terminal.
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
  const probes = clusters.flatMap(({ name, agents }): AgentProbe[] => {
    if (agents.length === 0) return [unreachable(name, "No agent for the token's namespaces is connected.")];
    return agents.map(({ answers, ...agent }) => ({
      cluster: name ?? null,
      answers,
      agent,
      problem: answers ? null : "The agent does not respond to the relay.",
    }));
  });
  const hasProfileCluster = clusters.some(({ name }) => name === undefined || name === (profile.cluster ?? name));
  return hasProfileCluster
    ? probes
    : [unreachable(profile.cluster, "The relay has no such cluster for this token."), ...probes];
}

function unreachable(cluster: string | undefined, problem: string): AgentProbe {
  return { cluster: cluster ?? null, answers: false, agent: null, problem };
}

type Row = AgentProbe & { profile: string; type: Profile["type"] };

const listCommand = defineCommand({
  description: "Show your profiles and a relay's clusters, and whether each agent responds",
  examples: ["devtunnel cluster list"],
  async run(options) {
    const profiles = options.profile
      ? [await resolveProfile(options, process.env)]
      : await loadProfiles(options, process.env);
    const rowsOf = async ({ name, type }: Profile): Promise<Row[]> => {
      // A profile that lacks a required setting fails only when it is resolved, so each one is resolved here.
      const probes = await resolveProfile({ ...options, profile: name }, process.env).then(
        probeProfile,
        (error: unknown) => [unreachable(undefined, messageOf(error))],
      );
      return probes.map((each) => ({ profile: name, type, ...each }));
    };
    const clusters = await withSpinner("Asking each cluster", async () =>
      (await Promise.all(profiles.map(rowsOf))).flat(),
    );
    await print(options, { clusters }, render);
  },
});

export const command = defineCommand({
  description: "Show the clusters that you can reach",
  subcommands: { list: listCommand },
});

function render({ clusters }: { clusters: Row[] }, paint: Paint): string[] {
  if (clusters.length === 0) return ["There is no profile and no current kube context."];
  const rows = clusters.map(({ profile, type, cluster, answers, agent }) => [
    profile,
    type,
    cluster ?? "-",
    answers ? paint.green("responds") : paint.red("no response"),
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
