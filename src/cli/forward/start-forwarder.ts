import { forwardLogPath } from "../../shared/ipc/forwarder/folders.ts";
import {
  FORWARDER_LAUNCH_API,
  type ForwarderLaunch,
  type ForwarderLaunchResult,
} from "../../shared/protocol/forwarder/launch.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import { builtFile } from "../../shared/util/package.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import { spawnBackground } from "../background-process.ts";
import type { KubeSession } from "../connect/resolve-config.ts";
import { note } from "../output/terminal.ts";

/** Starts the forwards in one background process. If `signal` aborts first, that ends by itself. */
export async function spawnForwarder(
  { client, target }: Pick<KubeSession, "client" | "target">,
  orders: ForwarderLaunch["orders"],
  signal: AbortSignal,
): Promise<ForwarderLaunchResult> {
  const stateDir = defaultStateDir();
  const launch = { target, credential: await client.exportCredential(), stateDir, orders };
  const { child, peer, explain } = spawnBackground({
    name: "forward",
    args: [builtFile("forwarder.js")],
    stateDir,
    logFile: forwardLogPath(stateDir),
    calls: FORWARDER_LAUNCH_API,
  });
  child.unref();
  return unlessAborted(peer.call("start", launch, note), signal)
    .catch(explain)
    .finally(() => peer.close());
}
