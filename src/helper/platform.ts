import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, openSync, rmSync, writeFileSync } from "node:fs";
import { text } from "node:stream/consumers";
import { type Redirect, RUN_FOLDER } from "../shared/protocol/helper/api.ts";
import { UserError } from "../shared/util/errors.ts";

export interface SystemCommand {
  argv: readonly [program: string, ...args: string[]];
  input?: string;
  /** Skips the command if this one succeeds. */
  unless?: SystemCommand;
}

/** Sends each redirect to the daemon's listener, from its marker, and rejects all else in our range. */
export interface Firewall {
  name: string;
  /** Replaces our rules, whether or not they exist. Open connections live on. */
  load(gatePort: number, redirects: readonly Redirect[]): SystemCommand[];
  /** Succeeds if `load` would, and changes nothing. */
  dryRun?(gatePort: number, redirects: readonly Redirect[]): SystemCommand;
  /** Succeeds if anything of ours is loaded. */
  check: SystemCommand;
  /** All of them run, whichever fail. */
  unload: SystemCommand[];
}

/** For a system on which a loopback address must be added before it can be bound. */
export interface LoopbackAliases {
  present(): string[];
  add(address: string): SystemCommand;
  remove(address: string): SystemCommand;
}

export interface Platform {
  /** In order of preference. */
  firewalls: Firewall[];
  aliases?: LoopbackAliases;
  /** Makes the resolver read the hosts file again. */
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
  const [[status], complaint] = await Promise.all([once(child, "close"), child.stderr ? text(child.stderr) : ""]);
  if (status !== 0)
    throw new UserError(`${program} failed: ${complaint.trim().split("\n", 1)[0] || "no reason given"}`);
}

/** Node's pipes are sockets, which cannot be opened as /dev/stdin. */
function openInput(input: string): number {
  const path = `${RUN_FOLDER}/input`;
  writeFileSync(path, input, { mode: 0o600 });
  const fd = openSync(path, "r");
  rmSync(path);
  return fd;
}
