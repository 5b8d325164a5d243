// Finds and ends a process's descendants.
import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { eventually } from "../../shared/util/async.ts";
import { logIgnored } from "../../shared/util/debug-log.ts";

const GRACE_MS = 5000;

/**
 * Returns the ids of a process and all its descendants. Call it while they are alive, since an orphan gets a new
 * parent.
 */
export function processTree(pid: number): number[] {
  const parents = parentsOfAll();
  const tree = new Set([pid]);
  for (const member of tree) for (const [child, parent] of parents) if (parent === member) tree.add(child);
  return [...tree];
}

/** Sends SIGTERM to the processes, and SIGKILL to those that are still alive a few seconds later. */
export async function terminateAll(pids: number[]): Promise<void> {
  let left = pids.filter((pid) => send(pid, "SIGTERM"));
  const allEnded = (): boolean => {
    left = left.filter(isAlive);
    return left.length === 0;
  };
  if (!(await eventually(allEnded, GRACE_MS))) for (const pid of left) send(pid, "SIGKILL");
}

/** Whether the process is running. A zombie does not count. */
export function isAlive(pid: number): boolean {
  return send(pid, 0) && statOf(pid)?.[0] !== "Z";
}

/** Sends a signal. Returns false if the process is gone or is another user's. Signal 0 only tests for that. */
function send(pid: number, signal: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(pid, signal);
  } catch (error) {
    if (signal !== 0) logIgnored(`sending ${signal} to process ${pid}`, error);
    return false;
  }
}

/**
 * Returns the fields of /proc/PID/stat after the name: the state, the parent's id, and so on. It is undefined if the
 * process is gone, or the system has no /proc.
 */
function statOf(pid: number): string[] | undefined {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, "latin1");
    return stat.slice(stat.lastIndexOf(")") + 2).split(" ");
  } catch {
    return undefined;
  }
}

/**
 * Lists every process with its parent. The `ps` branch is untested on macOS. Windows needs no list, because Node's job
 * object ends the descendants when Node exits.
 */
function parentsOfAll(): [pid: number, parent: number][] {
  if (process.platform === "win32") return [];
  if (process.platform === "linux") {
    const pids = readdirSync("/proc").map(Number).filter(Boolean);
    return pids.map((pid) => [pid, Number(statOf(pid)?.[1])]);
  }
  const table = execFileSync("/bin/ps", ["-A", "-o", "pid=", "-o", "ppid="], { encoding: "utf8" });
  return [...table.matchAll(/(\d+) +(\d+)/g)].map(([, pid, parent]) => [Number(pid), Number(parent)]);
}
