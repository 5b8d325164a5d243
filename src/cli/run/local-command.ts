import { type ChildProcessByStdio, spawn } from "node:child_process";
import { constants } from "node:os";
import type { Readable, Writable } from "node:stream";
import crossSpawn from "cross-spawn";
import { codeOf, messageOf, UserError } from "../../shared/util/errors.ts";
import { queue } from "../../shared/util/serial.ts";
import { processTree, terminateAll } from "./process-tree.ts";

export const TERMINATING_SIGNALS: readonly NodeJS.Signals[] = ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"];
export const FORWARDED_SIGNALS: readonly NodeJS.Signals[] = [...TERMINATING_SIGNALS, "SIGUSR1", "SIGUSR2"];

/** Later than this, a process id may have gone to another process. */
const PID_REUSE_MS = 30_000;

/** A command that did not start. `exitCode` is what a shell would give. */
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

/** Runs a command on our own terminal, and passes on our signals. Resolves to its exit code, as a shell reports it. */
export async function runLocally(
  [program = "", ...args]: string[],
  env: NodeJS.ProcessEnv,
  onStart: (pid: number) => void,
): Promise<number> {
  const child = crossSpawn(program, args, { env, stdio: "inherit" });
  if (child.pid !== undefined) onStart(child.pid);
  const witness = process.platform === "win32" ? undefined : new GroupSignalProbe();
  let signalled = { descendants: [] as number[], at: 0 };

  async function pass(signal: NodeJS.Signals): Promise<void> {
    // A Windows console gives each signal to all of its processes.
    if (!witness || (await witness.groupWasSignalled()) || child.pid === undefined) return;
    if (child.exitCode !== null || child.signalCode !== null) return;
    if (TERMINATING_SIGNALS.includes(signal))
      signalled = { descendants: processTree(child.pid).slice(1), at: Date.now() };
    child.kill(signal);
  }

  for (const signal of FORWARDED_SIGNALS) process.on(signal, pass);
  try {
    const code = await new Promise<number>((resolve, reject) => {
      child.once("exit", (status, signal) => resolve(status ?? exitCodeFor(signal ?? "SIGKILL")));
      child.on("error", (cause) => reject(new CommandNotStartedError(program, cause)));
    });
    // A wrapper such as `sh -c` dies of the signal, and would leave the server that it started on its port.
    if (Date.now() - signalled.at < PID_REUSE_MS) await terminateAll(signalled.descendants);
    return code;
  } finally {
    for (const signal of FORWARDED_SIGNALS) process.off(signal, pass);
    witness?.close();
  }
}

export function exitCodeFor(signal: NodeJS.Signals): number {
  return 128 + constants.signals[signal];
}

/**
 * Tells a signal to our whole process group, such as Ctrl-C, from one to this process alone. The command is in that
 * group, to keep the terminal, and must not get a signal twice: many servers take a second Ctrl-C as "stop at once".
 * Node does not say who sent a signal, so a `cat` in the group shows it, by dying or by still answering.
 */
export class GroupSignalProbe {
  #cat = spawnCat();
  readonly #enqueue = queue();
  #closed = false;

  /** Call it for each signal, as it arrives. */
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
    const answered = new Promise<boolean>((resolve) => cat.stdout.once("data", () => resolve(false)));
    cat.stdin.write("\n");
    const saw = await Promise.race([answered, died]);
    if (saw && !this.#closed) this.#cat = spawnCat();
    return saw;
  }
}

function spawnCat(): { process: ChildProcessByStdio<Writable, Readable, null>; died: Promise<boolean> } {
  // Ctrl-\ would otherwise leave its core file.
  const cat = spawn("/bin/sh", ["-c", "ulimit -c 0; exec cat"], { cwd: "/", stdio: ["pipe", "pipe", "ignore"] });
  cat.on("error", () => {}).stdin.on("error", () => {});
  return { process: cat, died: new Promise((resolve) => cat.once("exit", () => resolve(true))) };
}
