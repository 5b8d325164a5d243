import { spawn } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { builtFile } from "../../shared/util/package.ts";
import { isAlive } from "./process-tree.ts";

/** A private folder for one run. A second process removes it, and ends the run's command, if this one is killed. */
interface GuardedFolder {
  path: string;
  guard(pid: number): void;
  close(): void;
}

export function createGuardedFolder(stateDir: string): GuardedFolder {
  removeAbandonedFolders(stateDir);
  mkdirSync(runsFolder(stateDir), { recursive: true, mode: 0o700 });
  const path = mkdtempSync(join(runsFolder(stateDir), `${process.pid}-`));
  // In a session of its own, so that a signal to the whole job does not take it along.
  const guard = spawn(process.execPath, [builtFile("run-guard.js"), path], {
    cwd: stateDir,
    detached: true,
    windowsHide: true,
    stdio: ["pipe", "ignore", "ignore"],
  });
  guard.stdin.on("error", () => {});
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

/** Removes the folders of runs that ended together with their guards, as in a power cut. Returns their paths. */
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
