// Runs the user's command on this machine, and forwards signals to it.
import { type ChildProcessByStdio, spawn } from "node:child_process";
import { constants } from "node:os";
import type { Readable, Writable } from "node:stream";
import crossSpawn from "cross-spawn";
import { ignoreError } from "../../shared/util/debug-log.ts";
import { codeOf, messageOf, UserError } from "../../shared/util/errors.ts";
import { queue } from "../../shared/util/serial.ts";
import { processTree, terminateAll } from "./process-tree.ts";

export const TERMINATING_SIGNALS: readonly NodeJS.Signals[] = ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"];
export const FORWARDED_SIGNALS: readonly NodeJS.Signals[] = [...TERMINATING_SIGNALS, "SIGUSR1", "SIGUSR2"];

/** After this long, a remembered process id may belong to another process, so it is no longer signalled. */
const PID_REUSE_MS = 30_000;

/** The error for a command that could not be started. `exitCode` is the one that a shell would give. */
export class CommandNotStartedError extends UserError {
  readonly exitCode: number;

  constructor(program: string, cause: unknown) {
    const missing = codeOf(cause) === "ENOENT";
    const why = missing ? "there is no such command" : codeOf(cause) === "EACCES" ? "it is not executable" : undefined;
    const hint = /\s/.test(program) ? "Give each word on its own, or use: -- sh -c '…'" : undefined;
    super(`Cannot run ${JSON.stringify(program)}: ${why ?? messageOf(cause)}.`, { hint, cause });
    this.exitCode = missing ? 127 : 126;
  }
}

/**
 * Runs a command on this terminal, and forwards signals to it. Resolves to its exit code, as a shell would report it.
 */
export async function runLocally(
  [program = "", ...args]: string[],
  env: NodeJS.ProcessEnv,
  onStart: (pid: number) => void,
): Promise<number> {
  const child = crossSpawn(program, args, { env, stdio: "inherit" });
  if (child.pid !== undefined) onStart(child.pid);
  const probe = process.platform === "win32" ? undefined : new GroupSignalProbe();
  let signalled = { descendants: [] as number[], at: 0 };

  async function forward(signal: NodeJS.Signals): Promise<void> {
    // Do not forward a signal that the command has received already. A Windows console signals all of its processes.
    if (!probe || (await probe.groupWasSignalled()) || child.pid === undefined) return;
    if (child.exitCode !== null || child.signalCode !== null) return;
    if (TERMINATING_SIGNALS.includes(signal))
      signalled = { descendants: processTree(child.pid).slice(1), at: Date.now() };
    child.kill(signal);
  }

  for (const signal of FORWARDED_SIGNALS) process.on(signal, forward);
  try {
    const code = await new Promise<number>((resolve, reject) => {
      child.once("exit", (status, signal) => resolve(status ?? exitCodeFor(signal ?? "SIGKILL")));
      child.on("error", (cause) => reject(new CommandNotStartedError(program, cause)));
    });
    // A wrapper such as `sh -c` dies of the signal without passing it on, and the server it started would keep its
    // port.
    if (Date.now() - signalled.at < PID_REUSE_MS) await terminateAll(signalled.descendants);
    return code;
  } finally {
    for (const signal of FORWARDED_SIGNALS) process.off(signal, forward);
    probe?.close();
  }
}

export function exitCodeFor(signal: NodeJS.Signals): number {
  return 128 + constants.signals[signal];
}

/**
 * Distinguishes a signal sent to our whole process group, such as Ctrl-C, from one sent to this process alone. The
 * command shares our group so that it keeps the terminal, and it must not get a signal twice, because many servers take
 * a second Ctrl-C as "stop at once".
 *
 * Node does not say where a signal came from, so the probe keeps a `cat` process in the group. If `cat` has died, the
 * group was signalled. If it still echoes, only this process was.
 */
class GroupSignalProbe {
  #cat = spawnCat();
  readonly #enqueue = queue();
  #closed = false;

  /** Call this once for each signal, as soon as it arrives. */
  groupWasSignalled(): Promise<boolean> {
    return this.#enqueue(() => this.#probe());
  }

  close(): void {
    this.#closed = true;
    this.#cat.process.kill("SIGKILL");
  }

  async #probe(): Promise<boolean> {
    const { process: cat, died } = this.#cat;
    if (cat.pid === undefined) return false;
    const echoed = new Promise<boolean>((resolve) => cat.stdout.once("data", () => resolve(false)));
    cat.stdin.write("\n");
    const wasSignalled = await Promise.race([echoed, died]);
    if (wasSignalled && !this.#closed) this.#cat = spawnCat();
    return wasSignalled;
  }
}

function spawnCat(): { process: ChildProcessByStdio<Writable, Readable, null>; died: Promise<boolean> } {
  // Without `ulimit -c 0`, Ctrl-\ (SIGQUIT) would make `cat` leave a core file.
  const cat = spawn("/bin/sh", ["-c", "ulimit -c 0; exec cat"], { cwd: "/", stdio: ["pipe", "pipe", "ignore"] });
  const ignore = ignoreError("running the signal probe");
  cat.on("error", ignore).stdin.on("error", ignore);
  return { process: cat, died: new Promise((resolve) => cat.once("exit", () => resolve(true))) };
}
