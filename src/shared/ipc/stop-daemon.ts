import { rmSync } from "node:fs";
import { isHelperRunning } from "../host/helper-socket.ts";
import type { LeaveResult } from "../protocol/daemon/api.ts";
import { eventually } from "../util/async.ts";
import { ignoreError } from "../util/debug-log.ts";
import { codeOf, UserError } from "../util/errors.ts";
import { socketPath } from "../util/files/state-folder.ts";
import { type DaemonClient, dialDaemon, frozenDaemonError, openSocketIn } from "./daemon-client.ts";
import { isRunning, readProcessRecord, removeProcessRecord } from "./process-record.ts";

const EXIT_MS = 3000;
const HELPER_EXIT_MS = 10_000;
const PING_EVERY_MS = 2000;

const KILLED =
  "The daemon did not respond and was killed. If you had intercepts, the agent sends your requests to the cluster's " +
  "pods by itself within seconds, and restores each Service within a minute.";

interface StopOptions {
  /** Runs first if the daemon responds, and may throw to refuse. */
  check?(daemon: DaemonClient): Promise<void>;
  /** Leaves the daemon running if a command needs the connection. */
  ifUnused?: boolean;
}

/** Resolves once the daemon and its root helper have ended. The result is undefined if no daemon was stopped. */
export async function stopDaemon(
  stateDir: string,
  { check, ifUnused }: StopOptions = {},
): Promise<LeaveResult | undefined> {
  if (!(await holdsSocket(stateDir))) return undefined;
  const record = readProcessRecord(stateDir);
  const pid = record?.pid;
  // A daemon that was only suspended, as by Ctrl-Z, can still remove its routes properly once it is resumed.
  if (pid && process.platform !== "win32") signal(pid, "SIGCONT");
  let left: LeaveResult;
  try {
    const daemon = await dialDaemon(stateDir);
    if (!daemon) return undefined;
    await check?.(daemon);
    const { inUse, ...result } = await whileResponsive(daemon, daemon.call("disconnect", { ifUnused }));
    if (inUse) {
      daemon.close();
      return undefined;
    }
    left = result;
  } catch (error) {
    if (codeOf(error) === "peer-gone") left = { left: [], warnings: [] };
    else if (codeOf(error) === "frozen") left = await kill(stateDir, pid);
    else throw error;
  }
  if (pid && !(await eventually(() => !isRunning(pid), EXIT_MS))) signal(pid, "SIGKILL");
  if (record?.hasHelper && !(await eventually(async () => !(await isHelperRunning()), HELPER_EXIT_MS))) {
    left.warnings.push("The root helper is still running, so cluster names may remain in the hosts file.");
  }
  return left;
}

/** The recorded pid is the daemon's only while the socket is held. Otherwise another process may have reused it. */
async function holdsSocket(stateDir: string): Promise<boolean> {
  try {
    const socket = await openSocketIn(stateDir);
    socket?.destroy();
    return socket !== undefined;
  } catch (error) {
    if (codeOf(error) === "frozen") return true;
    throw error;
  }
}

async function kill(stateDir: string, pid: number | undefined): Promise<LeaveResult> {
  if (!pid) throw new UserError("The daemon does not respond.", { hint: "End the program that it runs in." });
  signal(pid, "SIGKILL");
  await eventually(() => !isRunning(pid), EXIT_MS);
  removeProcessRecord(stateDir);
  if (process.platform !== "win32") rmSync(socketPath(stateDir), { force: true });
  return { left: [], warnings: [KILLED] };
}

/** Waits for `call` for as long as the daemon keeps responding to pings. */
async function whileResponsive<T>(daemon: DaemonClient, call: Promise<T>): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  const silence = new Promise<never>((_, reject) => {
    let hasResponded = true;
    timer = setInterval(() => {
      if (!hasResponded) reject(frozenDaemonError());
      hasResponded = false;
      daemon.call("ping", {}).then(() => {
        hasResponded = true;
      }, ignoreError("pinging a daemon that is disconnecting"));
    }, PING_EVERY_MS);
  });
  return Promise.race([call, silence]).finally(() => clearInterval(timer));
}

function signal(pid: number, name: NodeJS.Signals): void {
  try {
    process.kill(pid, name);
  } catch (error) {
    if (codeOf(error) !== "ESRCH") throw error;
  }
}
