import type { DaemonClient } from "../../../shared/ipc/client.ts";
import { stopForwards } from "../../../shared/ipc/forwarder/client.ts";
import { readProcessRecord } from "../../../shared/ipc/process-record.ts";
import { stopDaemon } from "../../../shared/ipc/stop.ts";
import { defaultStateDir } from "../../../shared/util/files/state-folder.ts";
import { stoppedLines } from "../../forward/forward-text.ts";
import type { GlobalOptions } from "../../options.ts";
import { print } from "../../output/print.ts";
import { step, warn } from "../../output/terminal.ts";
import { leftLines } from "../../output/wording.ts";
import { assertMeant } from "../attach.ts";

export async function run(options: GlobalOptions & { cleanLocalSandboxes?: boolean }): Promise<void> {
  const cleaned =
    options.cleanLocalSandboxes &&
    (await (await import("../../sandbox/sandbox-removal.ts")).cleanLocalSandboxes(options));
  const check = async (daemon: DaemonClient): Promise<void> =>
    assertMeant(options, (await daemon.call("ping", {})).destination);
  const hadHelper = readProcessRecord(defaultStateDir())?.hasHelper;
  const stopped = await step("Disconnecting", () => stopDaemon(defaultStateDir(), check));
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
    ...stoppedLines(done.stoppedForwards),
    ...(done.wasConnected ? [...leftLines(done), "Disconnected."] : ["Not connected."]),
  ]);
  for (const warning of result.warnings) warn(warning);
  if (cleaned && cleaned.failures.length > 0) throw cleaned.failures[0];
}

/** A root helper that was killed has undone nothing, and only root can do it now. */
async function hostWarnings(): Promise<string[]> {
  const leftovers = await (await import("../root/host-leftovers.ts")).findHostLeftovers();
  if (leftovers.length === 0) return [];
  return [`The root helper was killed, and left ${leftovers.join("; ")}. Run \`devtunnel cleanup --local\`.`];
}
