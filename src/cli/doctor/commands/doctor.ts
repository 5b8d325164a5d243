import { settle } from "../../../shared/config/gate-place.ts";
import { resolveProfile } from "../../../shared/config/resolve.ts";
import type { Profile } from "../../../shared/protocol/profile.ts";
import { readDirectory } from "../../../shared/tunnel/gate-client.ts";
import { gateTargetOf } from "../../../shared/tunnel/gate-target.ts";
import { codeOf } from "../../../shared/util/errors.ts";
import { defaultStateDir } from "../../../shared/util/files/state-folder.ts";
import { type Attached, findDaemon, isMeant } from "../../connect/attach.ts";
import { meantChoice } from "../../connect/connection-kube.ts";
import { withKube } from "../../connect/kube-session.ts";
import { findHostLeftovers } from "../../connect/root/host-leftovers.ts";
import { EXIT, type GlobalOptions } from "../../options.ts";
import { counted, table } from "../../output/plain-text.ts";
import { type Paint, print } from "../../output/print.ts";
import { step } from "../../output/terminal.ts";
import { type Result, runChecks, type Verdict } from "../check.ts";
import { CHECKS } from "../checks.ts";
import { Patient, type Situation } from "../patient.ts";

const COLOURS: Record<Verdict, keyof Paint> = { ok: "green", warning: "yellow", failed: "red", skipped: "dim" };

export async function run(options: GlobalOptions): Promise<void> {
  const [profile, found] = await Promise.all([
    resolveProfile(options, process.env).catch(asError),
    meantDaemon(options).catch(asError),
  ]);
  const attached = found instanceof Error ? undefined : found;
  const connection = found instanceof Error ? found : found && (await statusOf(found).catch(asError));
  const settled = found || profile instanceof Error ? undefined : await settledAtGate(profile).catch(asError);
  const examine = (kube: Situation["kube"]): Promise<Result[]> => {
    const patient = new Patient({
      profile,
      settled,
      kube,
      connection,
      namespace: options.namespace,
      stateDir: defaultStateDir(),
      hostsFile: process.env.DEVTUNNEL_HOSTS_FILE || undefined,
      env: process.env,
      hostLeftovers: findHostLeftovers,
    });
    return step("Checking", () => runChecks(CHECKS, patient));
  };

  const checks = await meantChoice(options, attached)
    .then((choice) => withKube(choice, examine))
    .catch((error: unknown) => examine(codeOf(error) === "no-kube" ? undefined : asError(error)));
  const healthy = checks.every(({ status }) => status !== "failed");
  await print(options, { healthy, checks }, render);
  if (!healthy) process.exitCode = EXIT.failed;
}

/** A connection to another cluster than the flags name is not what the user asks about. */
async function meantDaemon(options: GlobalOptions): Promise<Attached | undefined> {
  const attached = await findDaemon();
  return attached && (await isMeant(options, attached.summary)) ? attached : undefined;
}

async function settledAtGate(profile: Profile): Promise<Profile | undefined> {
  if (profile.type === "PortForward") return undefined;
  const target = await gateTargetOf(profile, process.env);
  return settle(profile, await step(`Asking ${target.url}`, () => readDirectory(target)), target.url);
}

async function statusOf({ daemon }: Attached): Promise<Situation["connection"]> {
  return { daemon, status: await daemon.call("status", {}) };
}

function asError(error: unknown): Error {
  return error instanceof Error ? error : new Error(String(error));
}

function render({ checks }: { checks: Result[] }, paint: Paint): string[] {
  const rows = checks.flatMap(({ check, status, message, hint }) => [
    [paint[COLOURS[status]](status), check, message],
    ...(hint ? [["", "", `→ ${hint}`]] : []),
  ]);
  const count = (wanted: Verdict): number => checks.filter(({ status }) => status === wanted).length;
  return [...table(rows), "", `${counted(count("failed"), "failure")}, ${counted(count("warning"), "warning")}.`];
}
