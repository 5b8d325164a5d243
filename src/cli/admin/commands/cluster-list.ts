import { loadProfiles, resolveProfile } from "../../../shared/config/resolve-profile.ts";
import type { Profile } from "../../../shared/protocol/profile.ts";
import { messageOf } from "../../../shared/util/errors.ts";
import type { GlobalOptions } from "../../command.ts";
import { tableWithHeading } from "../../output/text.ts";
import { type Paint, print } from "../../output/print.ts";
import { withSpinner } from "../../output/terminal.ts";
import { warningLine } from "../../output/phrases.ts";
import { scopeText } from "../agent-shape.ts";
import { type AgentProbe, probeProfile } from "./cluster.ts";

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
