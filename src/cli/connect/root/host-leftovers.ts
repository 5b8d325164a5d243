import { existsSync } from "node:fs";
import { HOSTS } from "hosts-etc";
import { isHelperRunning } from "../../../shared/host/helper-socket.ts";
import { hasBlock } from "../../../shared/host/hosts-block.ts";
import { readHosts } from "../../../shared/host/hosts-file.ts";
import { RUN_FOLDER } from "../../../shared/protocol/helper/api.ts";
import { messageOf, UserError } from "../../../shared/util/errors.ts";
import { assertCanElevate, type ElevationOptions, isRoot, ON_WINDOWS, runHelper } from "./elevation.ts";

/** What a killed helper left. Without root the firewall cannot be read, but the helper's folder outlasts its rules. */
export async function findHostLeftovers(): Promise<string[]> {
  if (await isHelperRunning()) return [];
  const leftovers: string[] = [];
  if (hostsFileHasBlock()) leftovers.push(`a block of cluster names in ${HOSTS}`);
  if (!ON_WINDOWS && existsSync(RUN_FOLDER)) leftovers.push(`${RUN_FOLDER}, and the rules or addresses of its helper`);
  return leftovers;
}

/** Returns what was removed. It asks for root only if there is something to remove. */
export async function cleanHost({ ask }: ElevationOptions): Promise<string[]> {
  const needed = isRoot() ? !(await isHelperRunning()) : (await findHostLeftovers()).length > 0;
  if (!needed) return [];
  const hint = ON_WINDOWS ? "Run `devtunnel cleanup` in an elevated shell." : "Run `sudo devtunnel cleanup`.";
  const hadFolder = !ON_WINDOWS && existsSync(RUN_FOLDER);
  try {
    assertCanElevate(ask);
    const removed = await runHelper(["clean"]);
    if (hostsFileHasBlock()) throw new UserError(`${HOSTS} cannot be written.`);
    return hadFolder ? [...removed, RUN_FOLDER] : removed;
  } catch (error) {
    throw new UserError(`Cannot remove what was left on this machine. ${messageOf(error)}`, { hint, cause: error });
  }
}

function hostsFileHasBlock(): boolean {
  try {
    return hasBlock(readHosts(HOSTS));
  } catch {
    return false;
  }
}
