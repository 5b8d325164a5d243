// This folder reads and writes files on the user's machine. This file locates the state folder, in which the daemon
// keeps its socket, its log and the user's routing key.

import { chmodSync, existsSync, lstatSync, mkdirSync, type Stats, statSync } from "node:fs";
import { homedir, userInfo } from "node:os";
import { dirname, join, resolve } from "node:path";
import { logIgnored } from "../debug-log.ts";
import { messageOf, UserError } from "../errors.ts";

/** macOS allows 104 bytes in a socket's path, with the closing zero. */
const MAX_SOCKET_PATH_BYTES = 103;

/** The path comes from the user's account and not from HOME or XDG variables, because sudo and shells change those. */
export function defaultStateDir(env: NodeJS.ProcessEnv = process.env): string {
  if (env.DEVTUNNEL_STATE_DIR) return resolve(env.DEVTUNNEL_STATE_DIR);
  const below = process.platform === "win32" ? ["AppData", "Local"] : [".local", "state"];
  return join(accountHome(), ...below, "devtunnel");
}

function accountHome(): string {
  try {
    const home = userInfo().homedir;
    if (existsSync(home)) return home;
  } catch (error) {
    // A container may run under a user id that has no account.
    logIgnored("looking up the user's account", error);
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

/**
 * An FNV-1a hash. It only has to tell folders apart, and loading `node:crypto` would slow the start of every command.
 */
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

/**
 * Whether the folder for the daemon's socket exists. Throws if it belongs to another user, who could pose as the
 * daemon.
 */
export function hasSocketFolder(stateDir: string): boolean {
  const folder = process.platform === "win32" ? stateDir : dirname(socketPath(stateDir));
  if (!existsSync(folder)) return false;
  ownFolder(folder, stateDir);
  return true;
}

const ELSEWHERE = "Set DEVTUNNEL_STATE_DIR to a folder of your own.";

function ownFolder(folder: string, stateDir: string): Stats {
  // The user's own state folder may be a symbolic link. A link in /tmp is not followed, as anyone could have made it.
  const stats = folder === stateDir ? statSync(folder) : lstatSync(folder);
  if (!stats.isDirectory()) throw new UserError(`${folder} is not a folder.`, { hint: ELSEWHERE });
  if (process.getuid && stats.uid !== process.getuid()) {
    throw new UserError(`${folder} belongs to another user (id ${stats.uid}).`, { hint: ELSEWHERE });
  }
  return stats;
}
