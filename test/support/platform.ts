import { spawnSync } from "node:child_process";
import { TestRunner } from "vitest";

/** What some tests need: the systems that lack it, and why. */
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

/** Call it first in a test that is not concurrent. Where that is lacking it skips the test, and gives the reason. */
export function needs(what: keyof typeof LACKING) {
  const [systems, why] = LACKING[what];
  skipIf(systems.includes(process.platform), why);
}

/** The same for a program. One that has no `--version`, such as the `script` of macOS, counts as absent. */
export function needsProgram(name: string) {
  skipIf(spawnSync(name, ["--version"]).status !== 0, `needs ${name}`);
}
