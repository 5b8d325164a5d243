import { chooseClusterAndNamespace } from "../../shared/config/gateway-profile.ts";
import { fetchGatewayDirectory } from "../../shared/tunnel/gateway-client.ts";
import { loadGatewayTarget } from "../../shared/tunnel/gateway-target.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import { note, withSpinner } from "../output/terminal.ts";
import type { ConnectContext } from "./new-connection.ts";
import type { DaemonLauncher, StartedDaemon } from "./start-daemon.ts";

/** Starts a daemon for a relay or an exposed agent. The token is tried first, before sudo asks for anything. */
export async function startThroughGateway(
  { choice, getHelper, signal }: ConnectContext,
  launcher: DaemonLauncher,
): Promise<StartedDaemon> {
  const target = await loadGatewayTarget(choice.profile, process.env);
  const directory = await withSpinner(`Asking ${target.url}`, () => fetchGatewayDirectory(target, signal));
  const profile = chooseClusterAndNamespace(choice.profile, directory, target.url);
  const cluster = profile.cluster ? `the cluster "${profile.cluster}" at ` : "the agent at ";
  note(`Connecting to ${cluster}${target.url}, namespace "${profile.namespace}".`);
  const { address: helperAddress } = await unlessAborted(getHelper(), signal);
  return launcher.start({ profile, stateDir: defaultStateDir(), helperAddress }, signal);
}
