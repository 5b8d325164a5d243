import { defaultStateDir } from "../../../shared/util/files/state-folder.ts";
import { EXIT, type GlobalOptions } from "../../command.ts";
import { type AttachedDaemon, findDaemon } from "../../connect/attach.ts";
import { kubeConfigForCommand } from "../../connect/connection-config.ts";
import { withKube } from "../../connect/resolve-config.ts";
import { dropRoot } from "../../connect/root/privileges.ts";
import { cleanHost } from "../../connect/root/root-helper.ts";
import { type Paint, print } from "../../output/print.ts";
import { isInteractive, printError, withSpinner } from "../../output/terminal.ts";
import { removeAbandonedFolders } from "../../run/guarded-folder.ts";
import {
  type AssessedService,
  type CleanupFailure,
  cleanupFailure,
  portForwardDialer,
  qualifiedName,
  restoreAbandonedServices,
} from "../abandoned-services.ts";
import { removeDaemonLeftovers } from "../daemon-leftovers.ts";

interface Options extends GlobalOptions {
  local?: boolean;
  allNamespaces?: boolean;
}

interface CleanupOutput {
  removed: string[];
  /** Where it looked for Services. Null if it did not, or could not. */
  cluster: { context: string; namespaces: string[] | "all" } | null;
  restored: AssessedService[];
  kept: AssessedService[];
  failures: CleanupFailure[];
}

export async function run(options: Options): Promise<void> {
  const failures: CleanupFailure[] = [];
  const attempt = <T>(work: Promise<T>, lead?: string): Promise<T | undefined> =>
    work.catch((error: unknown) => void failures.push(cleanupFailure(error, lead)));

  const asRoot = await attempt(cleanHost({ ask: isInteractive() }));
  dropRoot();
  const files = { stateDir: defaultStateDir(), hostsFile: process.env.DEVTUNNEL_HOSTS_FILE || undefined };
  const asUser = await attempt(
    removeDaemonLeftovers(files).then((removed) => [...removed, ...removeAbandonedFolders(files.stateDir)]),
  );
  const attached = await attempt(findDaemon());
  const there = options.local ? undefined : await attempt(cleanCluster(options, attached), "Skipped the cluster.");

  const result: CleanupOutput = {
    removed: [...(asRoot ?? []), ...(asUser ?? [])],
    ...{ cluster: null, restored: [], kept: [], ...there },
    failures: [...failures, ...(there?.failures ?? [])],
  };
  const wasClean = asRoot?.length === 0 && asUser?.length === 0;
  await print(options, result, (cleaned, paint) => [
    ...(wasClean ? ["Nothing was left on this machine."] : cleaned.removed.map((what) => `Removed ${what}.`)),
    ...inCluster(cleaned, paint),
  ]);
  for (const failure of result.failures) printError(failure);
  if (result.failures.length > 0) process.exitCode = EXIT.failed;
}

async function cleanCluster(
  options: Options,
  attached: AttachedDaemon | undefined,
): Promise<Omit<CleanupOutput, "removed">> {
  return withKube(await kubeConfigForCommand(options, attached), async ({ client, profile, target }) => {
    const others = options.namespace ? [] : (profile.namespaces ?? []);
    const namespaces = options.allNamespaces ? "all" : [...new Set([target.namespace, ...others])];
    const done = await withSpinner("Looking for abandoned Services", () =>
      restoreAbandonedServices(portForwardDialer(client), namespaces),
    );
    return { cluster: { context: target.context, namespaces }, ...done };
  });
}

function inCluster({ cluster, restored, kept, failures }: CleanupOutput, paint: Paint): string[] {
  const lines = [
    ...restored.map((each) => `${paint.green("Restored")} ${qualifiedName(each)}. ${each.reason}`),
    ...kept.map((each) => `Kept ${qualifiedName(each)} as it is. ${each.reason}`),
  ];
  if (!cluster || lines.length > 0 || failures.length > 0) return lines;
  const where = cluster.namespaces === "all" ? "any namespace" : cluster.namespaces.join(", ");
  return [`No Service is diverted in ${where} (context "${cluster.context}").`];
}
