import { Option } from "@commander-js/extra-typings";
import { defaultStateDir } from "../../../shared/util/files/state-folder.ts";
import { type CommandOptions, defineCommand, EXIT } from "../../command.ts";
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
import { podDialer, type RouterOutcome, stopAttachedRouters, stoppedRoutersLines } from "../attached-routers.ts";
import { removeDaemonLeftovers } from "../daemon-leftovers.ts";

const FLAGS = [
  new Option("-A, --all-namespaces", "look for abandoned Services and unused routers in every namespace"),
  new Option("--local", "clean only this machine, and leave the cluster alone").conflicts("allNamespaces"),
] as const;

interface CleanupOutput {
  removed: string[];
  /** Where the command looked for Services. It is null with --local, or if the cluster could not be searched. */
  cluster: { context: string; namespaces: string[] | "all" } | null;
  restored: AssessedService[];
  kept: AssessedService[];
  /** The attached routers that were running. */
  routers: RouterOutcome[];
  failures: CleanupFailure[];
}

export const command = defineCommand({
  description:
    "Remove what a crash left on this machine, restore Services whose agent is gone, and stop unused routers",
  flags: FLAGS,
  examples: ["devtunnel cleanup -n shop", "sudo devtunnel cleanup --local"],
  async run(options) {
    const failures: CleanupFailure[] = [];
    const attempt = <T>(work: Promise<T>, prefix?: string): Promise<T | undefined> =>
      work.catch((error: unknown) => void failures.push(cleanupFailure(error, prefix)));

    const asRoot = await attempt(cleanHost({ ask: isInteractive() }));
    dropRoot();
    const files = { stateDir: defaultStateDir(), hostsFile: process.env.DEVTUNNEL_HOSTS_FILE || undefined };
    const asUser = await attempt(
      removeDaemonLeftovers(files).then((removed) => [...removed, ...removeAbandonedFolders(files.stateDir)]),
    );
    const attached = await attempt(findDaemon());
    const clusterResult = options.local
      ? undefined
      : await attempt(cleanCluster(options, attached), "Skipped the cluster.");

    const result: CleanupOutput = {
      removed: [...(asRoot ?? []), ...(asUser ?? [])],
      ...{ cluster: null, restored: [], kept: [], routers: [], ...clusterResult },
      failures: [...failures, ...(clusterResult?.failures ?? [])],
    };
    const wasClean = asRoot?.length === 0 && asUser?.length === 0;
    await print(options, result, (cleaned, paint) => [
      ...(wasClean ? ["Nothing was left on this machine."] : cleaned.removed.map((what) => `Removed ${what}.`)),
      ...renderClusterResult(cleaned, paint),
      ...stoppedRoutersLines(cleaned.routers),
    ]);
    for (const failure of result.failures) printError(failure);
    if (result.failures.length > 0) process.exitCode = EXIT.failed;
  },
});

async function cleanCluster(
  options: CommandOptions<typeof FLAGS>,
  attached: AttachedDaemon | undefined,
): Promise<Omit<CleanupOutput, "removed">> {
  return withKube(await kubeConfigForCommand(options, attached), async ({ client, profile, target }) => {
    const others = options.namespace ? [] : (profile.namespaces ?? []);
    const namespaces = options.allNamespaces ? "all" : [...new Set([target.namespace, ...others])];
    const done = await withSpinner("Looking for abandoned Services", () =>
      restoreAbandonedServices(portForwardDialer(client), namespaces),
    );
    const routers = await withSpinner("Stopping unused routers", () =>
      stopAttachedRouters(podDialer(client), namespaces),
    );
    return { cluster: { context: target.context, namespaces }, ...done, routers };
  });
}

function renderClusterResult({ cluster, restored, kept, failures }: CleanupOutput, paint: Paint): string[] {
  const lines = [
    ...restored.map((each) => `${paint.green("Restored")} ${qualifiedName(each)}. ${each.reason}`),
    ...kept.map((each) => `Kept ${qualifiedName(each)} as it is. ${each.reason}`),
  ];
  if (!cluster || lines.length > 0 || failures.length > 0) return lines;
  const where = cluster.namespaces === "all" ? "any namespace" : cluster.namespaces.join(", ");
  return [`No Service is diverted in ${where} (context "${cluster.context}").`];
}
