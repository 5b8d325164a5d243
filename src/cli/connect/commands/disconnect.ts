import { Option } from "@commander-js/extra-typings";
import type { DaemonClient } from "../../../shared/ipc/daemon-client.ts";
import { stopForwards } from "../../../shared/ipc/forwarder-client.ts";
import { readProcessRecord } from "../../../shared/ipc/process-record.ts";
import { stopDaemon } from "../../../shared/ipc/stop-daemon.ts";
import { defaultStateDir } from "../../../shared/util/files/state-folder.ts";
import { type CommandOptions, defineCommand } from "../../command.ts";
import { stoppedForwardLines } from "../../forward/forward-text.ts";
import { leftRouteLines } from "../../output/phrases.ts";
import { print } from "../../output/print.ts";
import { warn, withSpinner } from "../../output/terminal.ts";
import { assertFlagsMatchConnection } from "../attach.ts";

const FLAGS = [
  new Option("--clean-local-sandboxes", "first delete the sandboxes whose local workloads run on this machine"),
] as const;

type Options = CommandOptions<typeof FLAGS>;

export const command = defineCommand({
  description: "Undo all that connect, intercept and forward --detach did; the agent stays installed",
  flags: FLAGS,
  examples: ["devtunnel disconnect"],
  run,
});

async function run(options: Options): Promise<void> {
  const cleaned =
    options.cleanLocalSandboxes && (await (await import("../../sandbox/delete.ts")).deleteLocalSandboxes(options));
  const check = async (daemon: DaemonClient): Promise<void> =>
    assertFlagsMatchConnection(options, (await daemon.call("ping", {})).destination);
  const hadHelper = readProcessRecord(defaultStateDir())?.hasHelper;
  const stopped = await withSpinner("Disconnecting", () => stopDaemon(defaultStateDir(), { check }));
  const { forwards: stoppedForwards } = await stopForwards(defaultStateDir());
  const result = {
    connected: false,
    wasConnected: stopped !== undefined,
    left: [],
    ...stopped,
    warnings: [...(stopped?.warnings ?? []), ...(hadHelper ? await hostWarnings() : [])],
    stoppedForwards,
    ...(cleaned && { deletedSandboxes: cleaned.deleted }),
  };
  await print(options, result, (done) => [
    ...(done.deletedSandboxes ?? []).map((name) => `Deleted the sandbox ${name}.`),
    ...stoppedForwardLines(done.stoppedForwards),
    ...(done.wasConnected ? [...leftRouteLines(done), "Disconnected."] : ["Not connected."]),
  ]);
  for (const warning of result.warnings) warn(warning);
  if (cleaned && cleaned.failures.length > 0) throw cleaned.failures[0];
}

/** A root helper that was killed has not undone its changes, and only root can remove them now. */
async function hostWarnings(): Promise<string[]> {
  const leftovers = await (await import("../root/root-helper.ts")).findHostLeftovers();
  if (leftovers.length === 0) return [];
  return [`The root helper was killed, and left ${leftovers.join("; ")}. Run \`devtunnel cleanup --local\`.`];
}
