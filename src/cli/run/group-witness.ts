import { type ChildProcessByStdio, spawn } from "node:child_process";
import type { Readable, Writable } from "node:stream";
import { queue } from "../../shared/util/serial.ts";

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
