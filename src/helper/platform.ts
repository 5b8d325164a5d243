// What the root helper needs from an operating system, described as commands, and the function that runs them.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, openSync, rmSync, writeFileSync } from "node:fs";
import { text } from "node:stream/consumers";
import { type Redirect, RUN_FOLDER } from "../shared/protocol/helper/api.ts";
import { UserError } from "../shared/util/errors.ts";

export interface SystemCommand {
  argv: readonly [program: string, ...args: string[]];
  input?: string;
  /** The command is skipped if this other command succeeds. */
  unless?: SystemCommand;
}

/**
 * A firewall that redirects connections to the daemon's listener, with the destination's marker as their source, and
 * rejects all other connections to our loopback range.
 */
export interface Firewall {
  name: string;
  /** The commands that create or replace our rules. Open connections are not affected. */
  load(listenerPort: number, redirects: readonly Redirect[]): SystemCommand[];
  /** A command that succeeds if `load` would, and changes nothing. */
  dryRun?(listenerPort: number, redirects: readonly Redirect[]): SystemCommand;
  /** A command that succeeds if any of our rules are loaded. */
  check: SystemCommand;
  /** The commands that remove our rules. All of them run, even if some fail. */
  unload: SystemCommand[];
}

/** Manages loopback addresses on a system, such as macOS, where an address must be added before it can be bound. */
export interface LoopbackAliases {
  present(): string[];
  add(address: string): SystemCommand;
  remove(address: string): SystemCommand;
}

export interface Platform {
  /** The firewalls to try, in order of preference. */
  firewalls: Firewall[];
  aliases?: LoopbackAliases;
  /** The commands that make the system's resolver read the hosts file again. */
  flushDnsCache: SystemCommand[];
}

export const SYSTEM_PATH = "/usr/sbin:/sbin:/usr/bin:/bin:/run/current-system/sw/bin";
const TIMEOUT_MS = 20_000;

/** Runs a program from the system's own folders, with no shell and nothing of the user's environment. */
export async function runCommand({ argv: [program, ...args], input }: SystemCommand): Promise<void> {
  const stdin = input === undefined ? "ignore" : openInput(input);
  const child = spawn(program, args, {
    env: { PATH: SYSTEM_PATH },
    stdio: [stdin, "ignore", "pipe"],
    timeout: TIMEOUT_MS,
    windowsHide: true,
  });
  if (stdin !== "ignore") closeSync(stdin);
  const [[status], stderr] = await Promise.all([once(child, "close"), child.stderr ? text(child.stderr) : ""]);
  if (status !== 0) throw new UserError(`${program} failed: ${stderr.trim().split("\n", 1)[0] || "no reason given"}`);
}

/** Puts the input in a deleted file. nft opens /dev/stdin, which fails for Node's pipes because they are sockets. */
function openInput(input: string): number {
  const path = `${RUN_FOLDER}/input`;
  writeFileSync(path, input, { mode: 0o600 });
  const fd = openSync(path, "r");
  rmSync(path);
  return fd;
}
