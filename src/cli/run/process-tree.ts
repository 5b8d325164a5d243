import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { eventually } from "../../shared/util/async.ts";

const GRACE_MS = 5000;

/** A process and all that descend from it. Call it while they live: an orphan no longer shows whose it was. */
export function processTree(pid: number): number[] {
  const parents = parentsOfAll();
  const tree = new Set([pid]);
  for (const member of tree) for (const [child, parent] of parents) if (parent === member) tree.add(child);
  return [...tree];
}

/** Asks the processes to end, and after a few seconds kills those that have not. */
export async function terminateAll(pids: number[]): Promise<void> {
  let left = pids.filter((pid) => send(pid, "SIGTERM"));
  const allEnded = (): boolean => {
    left = left.filter(isAlive);
    return left.length === 0;
  };
  if (!(await eventually(allEnded, GRACE_MS))) for (const pid of left) send(pid, "SIGKILL");
}

/** A process that has ended, and that nobody has collected yet, is not alive. */
export function isAlive(pid: number): boolean {
  return send(pid, 0) && statOf(pid)?.[0] !== "Z";
}

function send(pid: number, signal: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(pid, signal);
  } catch {
    return false;
  }
}

/** On Linux, the fields after the process's name: its state, its parent, and so on. */
function statOf(pid: number): string[] | undefined {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, "latin1");
    return stat.slice(stat.lastIndexOf(")") + 2).split(" ");
  } catch {
    return undefined;
  }
}

/** Untested on macOS. On Windows, Node's own job object ends its descendants with it. */
function parentsOfAll(): [pid: number, parent: number][] {
  if (process.platform === "win32") return [];
  if (process.platform === "linux") {
    const pids = readdirSync("/proc").map(Number).filter(Boolean);
    return pids.map((pid) => [pid, Number(statOf(pid)?.[1])]);
  }
  const table = execFileSync("/bin/ps", ["-A", "-o", "pid=", "-o", "ppid="], { encoding: "utf8" });
  return [...table.matchAll(/(\d+) +(\d+)/g)].map(([, pid, parent]) => [Number(pid), Number(parent)]);
}
