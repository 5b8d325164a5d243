import { settle } from "../../shared/config/gate-place.ts";
import { readDirectory } from "../../shared/tunnel/gate-client.ts";
import { gateTargetOf } from "../../shared/tunnel/gate-target.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import { unlessAborted } from "../../shared/util/waiting.ts";
import { note, step } from "../output/terminal.ts";
import type { ConnectPlan } from "./new-connection.ts";
import type { Launcher, Started } from "./start-daemon.ts";

/** Starts a daemon for a relay or an exposed agent. The token is tried first, before sudo asks for anything. */
export async function startThroughGate(
  { choice, getHelper, signal }: ConnectPlan,
  launcher: Launcher,
): Promise<Started> {
  const target = await gateTargetOf(choice.profile, process.env);
  const directory = await step(`Asking ${target.url}`, () => readDirectory(target, signal));
  const profile = settle(choice.profile, directory, target.url);
  const cluster = profile.cluster ? `the cluster "${profile.cluster}" at ` : "the agent at ";
  note(`Connecting to ${cluster}${target.url}, namespace "${profile.namespace}".`);
  const { address: helperAddress } = await unlessAborted(getHelper(), signal);
  return launcher.start({ profile, stateDir: defaultStateDir(), helperAddress }, signal);
}
