import { readFileSync, readlinkSync, rmSync } from "node:fs";
import { join } from "node:path";
import * as v from "valibot";
import { codeOf } from "../util/errors.ts";
import { readStored, writeStored } from "../util/files/stored.ts";

/**
 * Lets `disconnect` end a daemon that no longer responds. Trust it only while the daemon's socket accepts connections,
 * because a dead daemon's pid may have been reused.
 */
const ProcessRecord = v.object({
  version: v.literal(1),
  /** This is left out if the daemon runs inside another program, which must not be killed. */
  pid: v.optional(v.pipe(v.number(), v.integer(), v.minValue(1))),
  /** A container may share the state folder, and there the same pid belongs to another process. */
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
    // Only Linux has pid namespaces.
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
    // If no init process reaps an ended process, as in many containers, it remains as a zombie.
    return !/\) [ZX] [^)]*$/.test(readFileSync(`/proc/${pid}/stat`, "latin1"));
  } catch {
    // Without /proc, the result of the signal is all that is known.
    return true;
  }
}
