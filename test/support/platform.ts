import { spawnSync } from "node:child_process";
import { TestRunner } from "vitest";

/** For each feature that some tests need, this table gives the systems that lack it and the reason. */
const LACKING = {
  signals: [["win32"], "Windows cannot send a process a signal that it may catch"],
  modes: [["win32"], "Windows has no file modes, and links need a privilege"],
  sh: [["win32"], "Windows has no POSIX shell, and runs no script by its #! line"],
  sockets: [["win32"], "Windows has named pipes in place of sockets in folders"],
  "sparse files": [["win32"], "Windows would allocate the whole file"],
  "any file name": [["win32"], "Windows drops the dots at the end of a file's name"],
  "replacing open files": [["win32"], "Windows cannot replace or remove a file that is open"],
  "case in variables": [["win32"], "Windows ignores case in the names of variables"],
  "127.0.0.0/8": [["darwin"], "on macOS only 127.0.0.1 is local, until root adds more"],
  "/proc": [["darwin", "win32"], "only Linux has /proc"],
};

const skipIf = (condition: boolean, why: string) => TestRunner.getCurrentTest().context.skip(condition, why);

/** Skips the current test on a system that lacks the feature. Call it first, and only in a non-concurrent test. */
export function needs(what: keyof typeof LACKING) {
  const [systems, why] = LACKING[what];
  skipIf(systems.includes(process.platform), why);
}

/** Skips the current test if the program is missing or has no `--version`, like the `script` of macOS. */
export function needsProgram(name: string) {
  skipIf(spawnSync(name, ["--version"]).status !== 0, `needs ${name}`);
}
