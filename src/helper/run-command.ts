import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, openSync, rmSync, writeFileSync } from "node:fs";
import { text } from "node:stream/consumers";
import { RUN_FOLDER } from "../shared/protocol/helper/api.ts";
import { UserError } from "../shared/util/errors.ts";
import type { SystemCommand } from "./platform.ts";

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
