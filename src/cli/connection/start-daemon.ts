import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { codeOf } from "../../base/errors.ts";
import { builtFile } from "../../base/package.ts";
import { ALREADY_RUNNING, LAUNCH_API, type Launch } from "../../daemon/launch.ts";
import { fileLog } from "../../daemon/log-file.ts";
import type { Daemon } from "../../daemon/serve.ts";
import { defaultStateDir, logPath, socketPath } from "../../files/state-folder.ts";
import { spawnBackground } from "../background-process.ts";
import { note, step } from "../output/terminal.ts";

/** Read buffers are freed only by a collection, and a small young generation has one before they pile up. */
const NODE_FLAGS = ["--max-semi-space-size=2"];

export interface Started {
  /** False if another command's daemon came first. */
  fresh: boolean;
  /** The daemon, if it runs in this process. */
  hosted?: Daemon | undefined;
}

/** Resolves once a daemon is connected. If that fails or `signal` aborts, the one that it started has ended. */
export type StartDaemon = (launch: Launch, signal: AbortSignal) => Promise<Started>;

/** A background process that waits to be told what to connect to. */
interface WaitingDaemon {
  start(launch: Launch, signal: AbortSignal): Promise<void>;
  /** Ends the process, unless it has been started. */
  dismiss(): Promise<void>;
}

/** Gives `work` the way to start a daemon. Node takes a while to start, so the process begins at once if it is likely needed. */
export async function withDaemonAhead<T>(
  { foreground }: { foreground?: boolean },
  work: (startDaemon: StartDaemon) => Promise<T>,
): Promise<T> {
  const stateDir = defaultStateDir();
  // A first connection that fails must not even leave a state folder.
  const isLikely = !foreground && existsSync(stateDir) && !existsSync(socketPath(stateDir));
  const ahead = isLikely ? spawnDaemon(stateDir) : undefined;
  const startDaemon: StartDaemon = async (launch, signal) => {
    try {
      if (foreground) return { fresh: true, hosted: await hostDaemon(launch, signal) };
      await step("Opening the tunnel", () => (ahead ?? spawnDaemon(stateDir)).start(launch, signal));
      return { fresh: true };
    } catch (error) {
      if (codeOf(error) === ALREADY_RUNNING) return { fresh: false };
      throw error;
    }
  };
  return work(startDaemon).finally(ahead?.dismiss);
}

function spawnDaemon(stateDir: string): WaitingDaemon {
  const hostsFile = process.env.DEVTUNNEL_HOSTS_FILE;
  const { child, ended, peer, explain } = spawnBackground({
    name: "daemon",
    args: [...NODE_FLAGS, builtFile("daemon.js")],
    env: hostsFile ? { DEVTUNNEL_HOSTS_FILE: resolve(hostsFile) } : {},
    stateDir,
    logFile: logPath(stateDir),
    calls: LAUNCH_API,
  });
  const hangUp = (): void => peer.close();
  let isStarted = false;

  async function dismiss(): Promise<void> {
    hangUp();
    if (!isStarted) await ended;
  }

  async function start(launch: Launch, signal: AbortSignal): Promise<void> {
    signal.addEventListener("abort", hangUp);
    try {
      signal.throwIfAborted();
      await peer.call("start", launch);
      isStarted = true;
      child.unref();
    } catch (cause) {
      signal.throwIfAborted();
      explain(cause);
    } finally {
      signal.removeEventListener("abort", hangUp);
      await dismiss();
    }
  }

  return { start, dismiss };
}

/** Runs the daemon in this process, and shows its log. */
async function hostDaemon(launch: Launch, signal: AbortSignal): Promise<Daemon> {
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
