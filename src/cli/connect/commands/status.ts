import { dialDaemon, frozenDaemonError } from "../../../shared/ipc/daemon-client.ts";
import { listForwards } from "../../../shared/ipc/forwarder-client.ts";
import type { ConnectionStatus } from "../../../shared/protocol/daemon/api.ts";
import { codeOf, messageOf } from "../../../shared/util/errors.ts";
import { defaultStateDir } from "../../../shared/util/files/state-folder.ts";
import { within } from "../../../shared/util/async.ts";
import { forwardsText } from "../../forward/forward-text.ts";
import { EXIT, type GlobalOptions } from "../../command.ts";
import { type Paint, print } from "../../output/print.ts";
import { note } from "../../output/terminal.ts";
import { assertFlagsMatchConnection } from "../attach.ts";
import { statusText } from "../status-text.ts";

/** Longer than the daemon itself waits for the agent. */
const STATUS_MS = 3000;

interface NoStatus {
  problem?: string;
  hint?: string | undefined;
}

export async function run(options: GlobalOptions): Promise<void> {
  // Forwards need no connection, so they count for neither `healthy` nor the exit code.
  const [found, { forwards, frozen: stuck }] = await Promise.all([queryStatus(), listForwards(defaultStateDir())]);
  const forwarding = (shown: { forwards: typeof forwards }, paint: Paint): string[] =>
    forwards.length + stuck.length > 0 ? ["", ...forwardsText({ forwards: shown.forwards, frozen: stuck }, paint)] : [];
  if ("healthy" in found) {
    await assertFlagsMatchConnection(options, found);
    await print(options, { connected: true, ...found, forwards }, (shown, paint) => [
      ...statusText(shown, paint),
      ...forwarding(shown, paint),
    ]);
    if (!found.healthy) process.exitCode = EXIT.unhealthy;
    return;
  }
  const result = {
    connected: false,
    healthy: false,
    problem: found.problem,
    intercepts: [],
    taps: [],
    sandboxes: [],
    forwards,
  };
  await print(options, result, (shown, paint) => [
    shown.problem ? paint.red(shown.problem) : "Not connected.",
    ...forwarding(shown, paint),
  ]);
  if (found.hint && options.output === "text") note(found.hint);
  process.exitCode = EXIT.unhealthy;
}

async function queryStatus(): Promise<ConnectionStatus | NoStatus> {
  try {
    const daemon = await dialDaemon(defaultStateDir());
    if (!daemon) return { hint: "Run `devtunnel connect`." };
    // It has just answered a ping, so it is start-up that holds the answer back.
    return await within(STATUS_MS, daemon.call("status", {}), () => new Error("devtunnel is still connecting.")).catch(
      (error: unknown) => ({ problem: messageOf(error) }),
    );
  } catch (error) {
    if (codeOf(error) !== "frozen") throw error;
    return { problem: messageOf(error), hint: frozenDaemonError().hint };
  }
}
