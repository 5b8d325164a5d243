import { spawn } from "node:child_process";
import { closeSync, openSync } from "node:fs";
import type { Socket } from "node:net";
import { codeOf, UserError } from "../../base/errors.ts";
import { builtFile } from "../../base/package.ts";
import { Peer } from "../../base/rpc.ts";
import { unlessAborted } from "../../base/waiting.ts";
import { forwardLogPath } from "../../daemon/forwards/folders.ts";
import { FORWARDER_LAUNCH_API, type ForwarderLaunch, type Launched } from "../../daemon/forwards/launch.ts";
import { LAUNCH_FD } from "../../daemon/launch.ts";
import { defaultStateDir, prepareStateDir } from "../../files/state-folder.ts";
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
  prepareStateDir(stateDir);
  // Node itself writes there only as it crashes.
  const stderr = openSync(forwardLogPath(stateDir), "a", 0o600);
  const child = spawn(process.execPath, [builtFile("forwarder.js")], {
    cwd: stateDir,
    detached: true,
    windowsHide: true,
    stdio: ["ignore", "ignore", stderr, "pipe"],
  });
  closeSync(stderr);
  child.on("error", () => {}).unref();
  const pipe = child.stdio[LAUNCH_FD] as Socket;
  const forwarder = new Peer(pipe, { serves: {}, handlers: {}, calls: FORWARDER_LAUNCH_API, name: "the forward" });
  try {
    return await unlessAborted(forwarder.call("start", launch, note), signal);
  } catch (cause) {
    if (codeOf(cause) !== "peer-gone") throw cause;
    throw new UserError("The forward ended as it started.", { hint: `See ${forwardLogPath(stateDir)}.`, cause });
  } finally {
    forwarder.close();
  }
}
