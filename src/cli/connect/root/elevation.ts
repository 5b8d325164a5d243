import { spawn } from "node:child_process";
import { once } from "node:events";
import { text } from "node:stream/consumers";
import * as v from "valibot";
import { isElevated } from "../../../helper/index.ts";
import { HelperStartResult } from "../../../shared/protocol/helper/api.ts";
import { codeOf, UserError } from "../../../shared/util/errors.ts";
import { builtFile } from "../../../shared/util/package.ts";

export interface ElevationOptions {
  /** Whether sudo may be run, and so ask for a password. */
  ask: boolean;
}

export const ON_WINDOWS = process.platform === "win32";

export function isRoot(): boolean {
  return ON_WINDOWS ? isElevated() : process.geteuid?.() === 0;
}

export function assertCanElevate(ask: boolean): void {
  if (isRoot()) return;
  if (ON_WINDOWS) throw new UserError("The hosts file can be changed only from an elevated shell.");
  if (!ask) throw new UserError("Changing the hosts file needs root, and there is no terminal for sudo to ask on.");
}

/** Node is named by its full path, which sudo's PATH may lack. Returns what the helper removed as it started. */
export async function runHelper(args: string[]): Promise<string[]> {
  const helper = [builtFile("helper.js"), ...args];
  const prompt = "devtunnel needs root to change the hosts file. Password for %p: ";
  const child = isRoot()
    ? spawn(process.execPath, helper, { env: {}, stdio: ["ignore", "pipe", "inherit"], windowsHide: true })
    : spawn("sudo", ["-p", prompt, "--", process.execPath, ...helper], { stdio: ["inherit", "pipe", "inherit"] });
  const [output] = await Promise.all([text(child.stdout), once(child, "close")]).catch((error: unknown) => {
    throw codeOf(error) === "ENOENT"
      ? new UserError("Changing the hosts file needs root, and sudo is missing.")
      : error;
  });
  return parseHelperOutput(output, isRoot() ? "Node" : "sudo");
}

export function parseHelperOutput(output: string, starter: string): string[] {
  const outcome = v.safeParse(v.pipe(v.string(), v.parseJson(), HelperStartResult), output.trim().split("\n").at(-1));
  if (!outcome.success) throw new UserError(`${starter} did not start the root helper.`);
  if ("error" in outcome.output) throw new UserError(outcome.output.error);
  return outcome.output.removed;
}
