import { chooseClusterAndNamespace } from "../../../shared/config/gateway-profile.ts";
import { resolveProfile } from "../../../shared/config/resolve-profile.ts";
import type { Profile } from "../../../shared/protocol/profile.ts";
import { fetchGatewayDirectory } from "../../../shared/tunnel/gateway-client.ts";
import { loadGatewayTarget } from "../../../shared/tunnel/gateway-target.ts";
import { codeOf } from "../../../shared/util/errors.ts";
import { defaultStateDir } from "../../../shared/util/files/state-folder.ts";
import { defineCommand, EXIT, type GlobalOptions } from "../../command.ts";
import { type AttachedDaemon, findDaemon, flagsMatchConnection } from "../../connect/attach.ts";
import { kubeConfigForCommand } from "../../connect/connection-config.ts";
import { withKube } from "../../connect/resolve-config.ts";
import { findHostLeftovers } from "../../connect/root/root-helper.ts";
import { type Paint, print } from "../../output/print.ts";
import { withSpinner } from "../../output/terminal.ts";
import { alignColumns, pluralize } from "../../output/text.ts";
import { agent, config, credentials, permissions } from "../access-checks.ts";
import {
  type Check,
  type CheckResult,
  DoctorContext,
  type DoctorInputs,
  type FindingStatus,
  runChecks,
} from "../doctor.ts";
import { clusterLeftovers, localLeftovers } from "../leftover-checks.ts";
import { localPorts, names } from "../local-checks.ts";
import { routers } from "../router-checks.ts";
import { affinity, intercepts, mesh, networkPolicy, tunnel } from "../tunnel-checks.ts";

/** The report shows the checks in this order. Each check must come after the checks that it needs. */
const CHECKS: readonly Check[] = [
  config,
  credentials,
  permissions,
  agent,
  routers,
  tunnel,
  intercepts,
  names,
  localPorts,
  localLeftovers,
  clusterLeftovers,
  networkPolicy,
  mesh,
  affinity,
];

const COLOURS: Record<FindingStatus, keyof Paint> = { ok: "green", warning: "yellow", failed: "red", skipped: "dim" };

export const command = defineCommand({
  description: "Find what is wrong, and say how to fix it; changes nothing",
  examples: ["devtunnel doctor", "devtunnel doctor --context staging -o json"],
  async run(options) {
    const [profile, found] = await Promise.all([
      resolveProfile(options, process.env).catch(asError),
      matchingDaemon(options).catch(asError),
    ]);
    const attached = found instanceof Error ? undefined : found;
    const connection = found instanceof Error ? found : found && (await statusOf(found).catch(asError));
    const resolvedProfile =
      found || profile instanceof Error ? undefined : await resolveAtGateway(profile).catch(asError);
    const runAll = (kube: DoctorInputs["kube"]): Promise<CheckResult[]> => {
      const context = new DoctorContext({
        profile,
        resolvedProfile,
        kube,
        connection,
        namespace: options.namespace,
        stateDir: defaultStateDir(),
        hostsFile: process.env.DEVTUNNEL_HOSTS_FILE || undefined,
        env: process.env,
        hostLeftovers: findHostLeftovers,
      });
      return withSpinner("Checking", () => runChecks(CHECKS, context));
    };

    const checks = await kubeConfigForCommand(options, attached)
      .then((kubeConfig) => withKube(kubeConfig, runAll))
      .catch((error: unknown) => runAll(codeOf(error) === "no-kube" ? undefined : asError(error)));
    const healthy = checks.every(({ status }) => status !== "failed");
    await print(options, { healthy, checks }, render);
    if (!healthy) process.exitCode = EXIT.failed;
  },
});

/** Ignores a daemon that is connected to another cluster than the one that the flags name. */
async function matchingDaemon(options: GlobalOptions): Promise<AttachedDaemon | undefined> {
  const attached = await findDaemon();
  return attached && (await flagsMatchConnection(options, attached.summary)) ? attached : undefined;
}

async function resolveAtGateway(profile: Profile): Promise<Profile | undefined> {
  if (profile.type === "PortForward") return undefined;
  const target = await loadGatewayTarget(profile, process.env);
  return chooseClusterAndNamespace(
    profile,
    await withSpinner(`Asking ${target.url}`, () => fetchGatewayDirectory(target)),
    target.url,
  );
}

async function statusOf({ daemon }: AttachedDaemon): Promise<DoctorInputs["connection"]> {
  return { daemon, status: await daemon.call("status", {}) };
}

function asError(error: unknown): Error {
  return error instanceof Error ? error : new Error(String(error));
}

function render({ checks }: { checks: CheckResult[] }, paint: Paint): string[] {
  const rows = checks.flatMap(({ check, status, message, hint }) => [
    [paint[COLOURS[status]](status), check, message],
    ...(hint ? [["", "", `→ ${hint}`]] : []),
  ]);
  const count = (wanted: FindingStatus): number => checks.filter(({ status }) => status === wanted).length;
  return [
    ...alignColumns(rows),
    "",
    `${pluralize(count("failed"), "failure")}, ${pluralize(count("warning"), "warning")}.`,
  ];
}
