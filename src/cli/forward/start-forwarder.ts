import { builtFile } from "../../base/package.ts";
import { unlessAborted } from "../../base/waiting.ts";
import { forwardLogPath } from "../../daemon/forwards/folders.ts";
import { FORWARDER_LAUNCH_API, type ForwarderLaunch, type Launched } from "../../daemon/forwards/launch.ts";
import { defaultStateDir } from "../../files/state-folder.ts";
import { spawnBackground } from "../background-process.ts";
import type { KubeSession } from "../connection/kube-session.ts";
import { note } from "../output/terminal.ts";

/** Starts the forwards in one background process. If `signal` aborts first, that ends by itself. */
export async function spawnForwarder(
  { client, target }: Pick<KubeSession, "client" | "target">,
  orders: ForwarderLaunch["orders"],
  signal: AbortSignal,
): Promise<Launched> {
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
