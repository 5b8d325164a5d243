import { readdirSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { socketPath } from "../../util/files/state-folder.ts";

// Each forwarder has a state folder of its own, laid out as the daemon's, below the user's.

export function forwardersDir(stateDir: string): string {
  return join(stateDir, "forwards");
}

export function forwardLogPath(stateDir: string): string {
  return join(stateDir, "forward.log");
}

export function forwarderFolders(stateDir: string): string[] {
  try {
    return readdirSync(forwardersDir(stateDir)).map((name) => join(forwardersDir(stateDir), name));
  } catch {
    return [];
  }
}

export function removeForwarderFolder(folder: string): void {
  // Where the path is too long for a socket, that lies elsewhere.
  const folders = process.platform === "win32" ? [folder] : [dirname(socketPath(folder)), folder];
  for (const each of folders) rmSync(each, { recursive: true, force: true });
}
