import { spawn } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { ignoreError } from "../../shared/util/debug-log.ts";
import { builtFile } from "../../shared/util/package.ts";
import { isAlive } from "./process-tree.ts";

/**
 * A private folder for the files of one `run`. If this process is killed, a guard process (guard-main.ts) removes the
 * folder and ends the command whose id was passed to `guard`.
 */
interface GuardedFolder {
  path: string;
  guard(pid: number): void;
  close(): void;
}

export function createGuardedFolder(stateDir: string): GuardedFolder {
  removeAbandonedFolders(stateDir);
  mkdirSync(runsFolder(stateDir), { recursive: true, mode: 0o700 });
  const path = mkdtempSync(join(runsFolder(stateDir), `${process.pid}-`));
  // The guard is detached into its own session, so that a signal to the whole process group does not kill it too.
  const guard = spawn(process.execPath, [builtFile("run-guard.js"), path], {
    cwd: stateDir,
    detached: true,
    windowsHide: true,
    stdio: ["pipe", "ignore", "ignore"],
  });
  guard.stdin.on("error", ignoreError("writing to the guard process"));
  return {
    path,
    guard: (pid) => void guard.stdin.write(String(pid)),
    close(): void {
      try {
        rmSync(path, { recursive: true, force: true });
      } finally {
        guard.kill("SIGKILL");
      }
    },
  };
}

/** Removes the folders of runs that died together with their guards, as in a power cut. Returns their paths. */
export function removeAbandonedFolders(stateDir: string): string[] {
  const runs = runsFolder(stateDir);
  const isAbandoned = (name: string): boolean => /^[1-9]\d*-/.test(name) && !isAlive(Number.parseInt(name, 10));
  const paths = (existsSync(runs) ? readdirSync(runs) : []).filter(isAbandoned).map((name) => join(runs, name));
  for (const path of paths) rmSync(path, { recursive: true, force: true });
  return paths;
}

function runsFolder(stateDir: string): string {
  return join(stateDir, "runs");
}
