import { codeOf } from "../../base/errors.ts";
import { unlessAborted } from "../../base/waiting.ts";
import { settle } from "../../config/gate-place.ts";
import { gateTargetOf } from "../../config/gate-target.ts";
import { ALREADY_RUNNING } from "../../daemon/api.ts";
import type { Daemon } from "../../daemon/serve.ts";
import { defaultStateDir } from "../../files/state-folder.ts";
import { readDirectory } from "../../tunnel/gate-client.ts";
import { note, step } from "../output/terminal.ts";
import type { ConnectOptions, ConnectPlan } from "./new-connection.ts";
import { hostDaemon, spawnDaemon } from "./start-daemon.ts";

/** Starts a daemon for a relay or an exposed agent. The token is tried first, before sudo asks for anything. */
export async function startThroughGate(
  options: ConnectOptions,
  { choice, getHelper, signal }: ConnectPlan,
): Promise<{ fresh: boolean; hosted?: Daemon }> {
  const target = await gateTargetOf(choice.profile, process.env);
  const directory = await step(`Asking ${target.url}`, () => readDirectory(target, signal));
  const profile = settle(choice.profile, directory, target.url);
  const cluster = profile.cluster ? `the cluster "${profile.cluster}" at ` : "the agent at ";
  note(`Connecting to ${cluster}${target.url}, namespace "${profile.namespace}".`);
  const { address: helperAddress } = await unlessAborted(getHelper(), signal);
  const launch = { profile, stateDir: defaultStateDir(), helperAddress };
  try {
    if (options.foreground) return { fresh: true, hosted: await hostDaemon(launch, signal) };
    await step("Opening the tunnel", () => spawnDaemon(launch.stateDir).start(launch, signal));
    return { fresh: true };
  } catch (error) {
    if (codeOf(error) === ALREADY_RUNNING) return { fresh: false };
    throw error;
  }
}
