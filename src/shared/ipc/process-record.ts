import { readFileSync, readlinkSync, rmSync } from "node:fs";
import { join } from "node:path";
import * as v from "valibot";
import { codeOf } from "../util/errors.ts";
import { readStored, writeStored } from "../util/files/stored.ts";

/** Lets `disconnect` end a daemon that no longer answers. Trust it only while the daemon's socket accepts. */
const ProcessRecord = v.object({
  version: v.literal(1),
  /** Left out where the daemon is only part of a process. */
  pid: v.optional(v.pipe(v.number(), v.integer(), v.minValue(1))),
  /** In a container that shares the state folder, the same number is another process. */
  pidNamespace: v.optional(v.string()),
  hasHelper: v.boolean(),
});
type ProcessRecord = v.InferOutput<typeof ProcessRecord>;

const pathIn = (stateDir: string): string => join(stateDir, "daemon.json");

export function readProcessRecord(stateDir: string): ProcessRecord | undefined {
  const record = readStored(pathIn(stateDir), ProcessRecord);
  return record?.pidNamespace === pidNamespace() ? record : undefined;
}

export function writeProcessRecord(stateDir: string, record: Pick<ProcessRecord, "pid" | "hasHelper">): void {
  writeStored(pathIn(stateDir), { version: 1, ...record, pidNamespace: pidNamespace() });
}

export function removeProcessRecord(stateDir: string): void {
  rmSync(pathIn(stateDir), { force: true });
}

function pidNamespace(): string | undefined {
  try {
    return readlinkSync("/proc/self/ns/pid");
  } catch {
    return undefined;
  }
}

export function isRunning(pid: number): boolean {
  try {
    process.kill(pid, 0);
  } catch (error) {
    if (codeOf(error) !== "EPERM") return false;
  }
  try {
    // Where no init process reaps it, as in many containers, an ended process stays as a zombie.
    return !/\) [ZX] [^)]*$/.test(readFileSync(`/proc/${pid}/stat`, "latin1"));
  } catch {
    return true;
  }
}
