import { existsSync, readdirSync, rmSync } from "node:fs";
import { join, resolve } from "node:path";
import { hasBlock } from "../../shared/host/hosts-block.ts";
import { readHosts, writeBlock } from "../../shared/host/hosts-file.ts";
import { claimSocket } from "../../shared/ipc/claim-socket.ts";
import { openSocket } from "../../shared/ipc/daemon-client.ts";
import { codeOf } from "../../shared/util/errors.ts";
import { hasSocketFolder, socketPath } from "../../shared/util/files/state-folder.ts";

/** Matches the daemon's process record and half-written files. The key, the addresses and the log are kept. */
const TEMPORARY_FILE = /^daemon\.json$|\.json\.\d+$/;

export interface UserFiles {
  stateDir: string;
  /** The file that DEVTUNNEL_HOSTS_FILE names, which the daemon writes itself. */
  hostsFile: string | undefined;
}

interface Leftover {
  what: string;
  remove(): void;
}

/**
 * Lists what a killed daemon left. The list is empty while a daemon holds the socket, even one that does not respond.
 */
export async function findDaemonLeftovers(files: UserFiles): Promise<string[]> {
  const socket = hasSocketFolder(files.stateDir) ? await openSocket(socketPath(files.stateDir)) : undefined;
  socket?.destroy();
  return socket ? [] : leftovers(files).map(({ what }) => what);
}

/**
 * Returns what was removed. It holds the daemon's socket meanwhile, so that no new daemon starts and loses its files.
 */
export async function removeDaemonLeftovers(files: UserFiles): Promise<string[]> {
  const found = await findDaemonLeftovers(files);
  if (found.length === 0) return [];
  try {
    const claim = hasSocketFolder(files.stateDir) ? await claimSocket(socketPath(files.stateDir)) : undefined;
    try {
      for (const { remove } of leftovers(files)) remove();
    } finally {
      claim?.close();
    }
    return found;
  } catch (error) {
    if (codeOf(error) === "already-running") return [];
    throw error;
  }
}

function leftovers({ stateDir, hostsFile }: UserFiles): Leftover[] {
  const stored = (existsSync(stateDir) ? readdirSync(stateDir) : []).filter((name) => TEMPORARY_FILE.test(name));
  const found = stored
    .map((name) => join(stateDir, name))
    .map((path): Leftover => ({ what: path, remove: () => rmSync(path, { force: true }) }));
  // Claiming the socket replaces its file, and closing the claim removes that.
  if (existsSync(socketPath(stateDir))) found.push({ what: socketPath(stateDir), remove() {} });
  if (hostsFile && hasBlock(readHosts(hostsFile))) {
    const what = `a block of cluster names in ${resolve(hostsFile)}`;
    found.push({ what, remove: () => void writeBlock(hostsFile, []) });
  }
  return found;
}
