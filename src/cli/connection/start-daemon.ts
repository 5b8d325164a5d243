import { spawn } from "node:child_process";
import { closeSync, openSync } from "node:fs";
import type { Socket } from "node:net";
import { resolve } from "node:path";
import { codeOf, UserError } from "../../base/errors.ts";
import { builtFile } from "../../base/package.ts";
import { Peer } from "../../base/rpc.ts";
import { LAUNCH_API, LAUNCH_FD, type Launch } from "../../daemon/launch.ts";
import { fileLog } from "../../daemon/log-file.ts";
import type { Daemon } from "../../daemon/serve.ts";
import { logPath, prepareStateDir } from "../../files/state-folder.ts";
import { note } from "../output/terminal.ts";

/** Read buffers are freed only by a collection, and a small young generation has one before they pile up. */
const NODE_FLAGS = ["--max-semi-space-size=2"];

/** A background process that waits to be told what to connect to. */
export interface WaitingDaemon {
  /** Resolves once it is connected. If that fails or `signal` aborts, the process has ended. */
  start(launch: Launch, signal: AbortSignal): Promise<void>;
  /** Ends the process, unless it has been started. */
  dismiss(): Promise<void>;
}

/** Node takes a while to start, so call this before looking for the agent. */
export function spawnDaemon(stateDir: string): WaitingDaemon {
  prepareStateDir(stateDir);
  const hostsFile = process.env.DEVTUNNEL_HOSTS_FILE;
  // Node itself writes there only as it crashes.
  const stderr = openSync(logPath(stateDir), "a", 0o600);
  const child = spawn(process.execPath, [...NODE_FLAGS, builtFile("daemon.js")], {
    cwd: stateDir,
    env: { ...process.env, ...(hostsFile && { DEVTUNNEL_HOSTS_FILE: resolve(hostsFile) }) },
    detached: true,
    windowsHide: true,
    stdio: ["ignore", "ignore", stderr, "pipe"],
  });
  closeSync(stderr);
  const ended = new Promise((done) => child.once("exit", done).once("error", done));
  const pipe = child.stdio[LAUNCH_FD] as Socket;
  const daemon = new Peer(pipe, { serves: {}, handlers: {}, calls: LAUNCH_API, name: "the daemon" });
  const hangUp = (): void => daemon.close();
  let isStarted = false;

  async function dismiss(): Promise<void> {
    hangUp();
    if (!isStarted) await ended;
  }

  async function start(launch: Launch, signal: AbortSignal): Promise<void> {
    signal.addEventListener("abort", hangUp);
    try {
      signal.throwIfAborted();
      await daemon.call("start", launch);
      isStarted = true;
      child.unref();
    } catch (cause) {
      signal.throwIfAborted();
      if (codeOf(cause) !== "peer-gone") throw cause;
      throw new UserError("The daemon ended as it started.", { hint: `See ${logPath(stateDir)}.`, cause });
    } finally {
      signal.removeEventListener("abort", hangUp);
      await dismiss();
    }
  }

  return { start, dismiss };
}

/** Runs the daemon in this process, and shows its log. */
export async function hostDaemon(launch: Launch, signal: AbortSignal): Promise<Daemon> {
  const [{ serveDaemon }, { accessFor }] = await Promise.all([
    import("../../daemon/serve.ts"),
    import("../../daemon/launch-access.ts"),
  ]);
  const { stateDir, helperAddress } = launch;
  const toFile = fileLog(logPath(stateDir));
  const log = (text: string): void => {
    toFile(text);
    note(text);
  };
  return serveDaemon({
    access: await accessFor(launch, log),
    stateDir,
    helperAddress,
    settings: launch.profile,
    log,
    ownsProcess: true,
    signal,
  });
}
