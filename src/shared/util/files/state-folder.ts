import { chmodSync, existsSync, lstatSync, mkdirSync, type Stats, statSync } from "node:fs";
import { homedir, userInfo } from "node:os";
import { dirname, join, resolve } from "node:path";
import { messageOf, UserError } from "../errors.ts";

/** macOS allows 104 bytes in a socket's path, with the closing zero. */
const MAX_SOCKET_PATH_BYTES = 103;

/** Comes from the user's account and not from HOME or XDG variables, which sudo and shells change. */
export function defaultStateDir(env: NodeJS.ProcessEnv = process.env): string {
  if (env.DEVTUNNEL_STATE_DIR) return resolve(env.DEVTUNNEL_STATE_DIR);
  const below = process.platform === "win32" ? ["AppData", "Local"] : [".local", "state"];
  return join(accountHome(), ...below, "devtunnel");
}

function accountHome(): string {
  try {
    const home = userInfo().homedir;
    if (existsSync(home)) return home;
  } catch {
    // A container may run under an id that has no account.
  }
  return homedir();
}

export function logPath(stateDir: string): string {
  return join(stateDir, "daemon.log");
}

export function socketPath(stateDir: string): string {
  if (process.platform === "win32") return `\\\\.\\pipe\\devtunnel-${digest(stateDir.toLowerCase())}`;
  const path = join(stateDir, "daemon.sock");
  if (Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return path;
  return `/tmp/devtunnel-${process.getuid?.()}-${digest(stateDir)}/daemon.sock`;
}

/** FNV-1a. It only tells folders apart, and `node:crypto` would slow every command's start. */
function digest(text: string): string {
  let hash = 0xcbf29ce484222325n;
  for (const byte of Buffer.from(text)) hash = BigInt.asUintN(64, (hash ^ BigInt(byte)) * 0x100000001b3n);
  return hash.toString(36);
}

/** Creates the state folder and the socket's, so that only this user can enter them. */
export function prepareStateDir(stateDir: string): void {
  const folders = process.platform === "win32" ? [stateDir] : [stateDir, dirname(socketPath(stateDir))];
  for (const folder of folders) {
    try {
      mkdirSync(folder, { recursive: true, mode: 0o700 });
    } catch (cause) {
      throw new UserError(`Cannot create ${folder}: ${messageOf(cause)}`, { hint: ELSEWHERE, cause });
    }
    if (ownFolder(folder, stateDir).mode & 0o077) chmodSync(folder, 0o700);
  }
}

/** Whether a daemon of ours can have its socket there. Throws if the folder is someone else's, whose it could be. */
export function hasSocketFolder(stateDir: string): boolean {
  const folder = process.platform === "win32" ? stateDir : dirname(socketPath(stateDir));
  if (!existsSync(folder)) return false;
  ownFolder(folder, stateDir);
  return true;
}

const ELSEWHERE = "Set DEVTUNNEL_STATE_DIR to a folder of your own.";

function ownFolder(folder: string, stateDir: string): Stats {
  // The user may link their own state folder elsewhere. In /tmp, anyone could have made the link.
  const stats = folder === stateDir ? statSync(folder) : lstatSync(folder);
  if (!stats.isDirectory()) throw new UserError(`${folder} is not a folder.`, { hint: ELSEWHERE });
  if (process.getuid && stats.uid !== process.getuid()) {
    throw new UserError(`${folder} belongs to another user (id ${stats.uid}).`, { hint: ELSEWHERE });
  }
  return stats;
}
