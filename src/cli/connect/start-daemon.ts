import { existsSync } from "node:fs";
import { resolve } from "node:path";
import type { Daemon } from "../../daemon/serve.ts";
import {
  type AgentLocation,
  type DaemonLaunch,
  type FindAgentRequest,
  LAUNCH_API,
} from "../../shared/protocol/daemon/launch.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import { codeOf } from "../../shared/util/errors.ts";
import { defaultStateDir, logPath, socketPath } from "../../shared/util/files/state-folder.ts";
import { fileLog } from "../../shared/util/log-file.ts";
import { builtFile } from "../../shared/util/package.ts";
import { spawnBackground } from "../background-process.ts";
import { note, withSpinner } from "../output/terminal.ts";

/** Only a garbage collection frees read buffers. A small young generation triggers one before they pile up. */
const NODE_FLAGS = ["--max-semi-space-size=2"];

export interface StartedDaemon {
  /** False if another command started a daemon first. */
  fresh: boolean;
  /** The daemon, if it runs in this process. */
  hosted?: Daemon | undefined;
}

export interface DaemonLauncher {
  /** Has the daemon look for a ready agent. It is set only if the daemon's process was started ahead of time. */
  findAgent?: WaitingDaemon["findAgent"] | undefined;
  /**
   * Resolves once a daemon is connected. If that fails or `signal` aborts, the new daemon has ended before it rejects.
   */
  start(launch: DaemonLaunch, signal: AbortSignal): Promise<StartedDaemon>;
}

/** A background process that waits to be told what to connect to. */
interface WaitingDaemon {
  findAgent(search: FindAgentRequest, signal: AbortSignal): Promise<AgentLocation | undefined>;
  start(launch: DaemonLaunch, signal: AbortSignal): Promise<void>;
  /** Ends the process, unless `start` has succeeded. */
  dismiss(): Promise<void>;
}

/**
 * Gives `work` a launcher for the daemon. Node takes a while to start, so if a daemon is likely to be needed, its
 * process is spawned at once.
 */
export async function withDaemonLauncher<T>(
  { foreground }: { foreground?: boolean },
  work: (launcher: DaemonLauncher) => Promise<T>,
): Promise<T> {
  const stateDir = defaultStateDir();
  // A first connection that fails must not even leave a state folder.
  const isLikelyNeeded = !foreground && existsSync(stateDir) && !existsSync(socketPath(stateDir));
  const spawnedEarly = isLikelyNeeded ? spawnDaemon(stateDir) : undefined;
  const start: DaemonLauncher["start"] = async (launch, signal) => {
    try {
      if (foreground) return { fresh: true, hosted: await runDaemonInProcess(launch, signal) };
      await withSpinner("Opening the tunnel", () => (spawnedEarly ?? spawnDaemon(stateDir)).start(launch, signal));
      return { fresh: true };
    } catch (error) {
      if (codeOf(error) === "already-running") return { fresh: false };
      throw error;
    }
  };
  return work({ findAgent: spawnedEarly?.findAgent, start }).finally(spawnedEarly?.dismiss);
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
  const closePipe = (): void => peer.close();
  let isStarted = false;

  async function dismiss(): Promise<void> {
    closePipe();
    if (!isStarted) await ended;
  }

  async function findAgent(search: FindAgentRequest, signal: AbortSignal): Promise<AgentLocation | undefined> {
    const find = (): Promise<{ place?: AgentLocation | undefined }> => peer.call("find", search).catch(explain);
    return (await withSpinner("Looking for the agent", () => unlessAborted(find(), signal))).place;
  }

  async function start(launch: DaemonLaunch, signal: AbortSignal): Promise<void> {
    signal.addEventListener("abort", closePipe);
    try {
      signal.throwIfAborted();
      await peer.call("start", launch);
      isStarted = true;
      child.unref();
    } catch (cause) {
      signal.throwIfAborted();
      explain(cause);
    } finally {
      signal.removeEventListener("abort", closePipe);
      await dismiss();
    }
  }

  return { findAgent, start, dismiss };
}

/** Runs the daemon in this process, and shows its log. */
async function runDaemonInProcess(launch: DaemonLaunch, signal: AbortSignal): Promise<Daemon> {
  const [{ serveDaemon }, { createAgentAccess }] = await Promise.all([
    import("../../daemon/serve.ts"),
    import("../../shared/tunnel/create-access.ts"),
  ]);
  const { stateDir, helperAddress } = launch;
  const toFile = fileLog(logPath(stateDir));
  const log = (text: string): void => {
    toFile(text);
    note(text);
  };
  return serveDaemon({
    access: await createAgentAccess(launch, log),
    stateDir,
    helperAddress,
    settings: launch.profile,
    log,
    ownsProcess: true,
    signal,
  });
}
