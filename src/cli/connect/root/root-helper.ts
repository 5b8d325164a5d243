import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import { HOSTS } from "hosts-etc";
import * as v from "valibot";
import { detachHelper, isElevated } from "../../../helper/index.ts";
import { isHelperRunning } from "../../../shared/host/helper-socket.ts";
import { hasBlock } from "../../../shared/host/hosts-block.ts";
import { readHosts } from "../../../shared/host/hosts-file.ts";
import { HELPER_ADDRESS, HELPER_API, HelperStartResult, RUN_FOLDER } from "../../../shared/protocol/helper/api.ts";
import { pause, within } from "../../../shared/util/async.ts";
import { logIgnored } from "../../../shared/util/debug-log.ts";
import { codeOf, messageOf, UserError } from "../../../shared/util/errors.ts";
import { builtFile } from "../../../shared/util/package.ts";
import { Peer } from "../../../shared/util/rpc.ts";
import { invokingUser } from "./sudo.ts";

/**
 * A `reserved` helper waits for this command's daemon. A `serving` one has a live daemon. A `busy` one may be about to
 * exit.
 */
type HelperState = "reserved" | "serving" | "busy" | "none";

/** The time that a helper has to undo its work once its daemon is gone. */
const UNDO_MS = 2000;

/**
 * Starts a root helper, which waits for the daemon to claim it. An unclaimed helper exits soon after this process.
 * Under sudo, this function needs root until it has settled or called `onSpawned`.
 */
export async function startHelper(
  { ask }: ElevationOptions,
  onSpawned?: () => void,
): Promise<{ address: string } | { unavailable: string }> {
  const uid = invokingUser()?.uid ?? process.getuid?.() ?? 0;
  try {
    assertCanElevate(ask);
    let found = await reserveHelper(uid);
    for (
      const deadline = Date.now() + UNDO_MS;
      found === "busy" && Date.now() < deadline;
      found = await reserveHelper(uid)
    ) {
      await pause(50);
    }
    if (found === "busy" || found === "serving") {
      return { unavailable: "Another devtunnel connection publishes names on this machine." };
    }
    if (found === "none") {
      const started = isRoot()
        ? detachHelper(builtFile("helper.js"), String(uid)).then((output) => parseHelperOutput(output, "Node"))
        : runHelper(["start", String(uid)]);
      onSpawned?.();
      await started;
      if ((await reserveHelper(uid)) !== "reserved")
        return { unavailable: "The root helper stopped right after it started." };
    }
    return { address: HELPER_ADDRESS };
  } catch (error) {
    return { unavailable: messageOf(error) };
  }
}

/**
 * If a helper is free for `uid`, this stays connected to it, which keeps it waiting. The socket does not keep this
 * process alive.
 */
async function reserveHelper(uid: number): Promise<HelperState> {
  const socket = connect(HELPER_ADDRESS);
  try {
    await once(socket, "connect");
    const peer = new Peer(socket, { serves: {}, handlers: {}, calls: HELPER_API, name: "the root helper" });
    const state = await within(UNDO_MS, peer.call("state", {}), () => new Error("The root helper did not respond."));
    if (!state.claimed && state.uid === uid) {
      socket.unref();
      return "reserved";
    }
    if (state.claimed && state.stopping === false) {
      socket.destroy();
      return "serving";
    }
  } catch (error) {
    if (codeOf(error) === "ENOENT" || codeOf(error) === "ECONNREFUSED") return "none";
    logIgnored("asking the root helper for its state", error);
  }
  socket.destroy();
  return "busy";
}

/**
 * Lists what a killed helper left behind. Only root can read the firewall, but the helper removes its folder after its
 * rules, so the folder shows that rules may remain.
 */
export async function findHostLeftovers(): Promise<string[]> {
  if (await isHelperRunning()) return [];
  const leftovers: string[] = [];
  if (hostsFileHasBlock()) leftovers.push(`a block of cluster names in ${HOSTS}`);
  if (!ON_WINDOWS && existsSync(RUN_FOLDER)) leftovers.push(`${RUN_FOLDER}, and the rules or addresses of its helper`);
  return leftovers;
}

/**
 * Removes what a killed helper left, and returns a list of it. It asks for root only if there is something to remove.
 */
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
  } catch (error) {
    logIgnored("reading the hosts file", error);
    return false;
  }
}

interface ElevationOptions {
  /** Whether sudo may be run, and so ask for a password. */
  ask: boolean;
}

const ON_WINDOWS = process.platform === "win32";

function isRoot(): boolean {
  return ON_WINDOWS ? isElevated() : process.geteuid?.() === 0;
}

function assertCanElevate(ask: boolean): void {
  if (isRoot()) return;
  if (ON_WINDOWS) throw new UserError("The hosts file can be changed only from an elevated shell.");
  if (!ask) throw new UserError("Changing the hosts file needs root, and there is no terminal for sudo to ask on.");
}

/**
 * Runs the helper as root, and returns the leftovers that it removed as it started. Node is named by its full path,
 * because sudo's PATH may not include it.
 */
async function runHelper(args: string[]): Promise<string[]> {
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

function parseHelperOutput(output: string, starter: string): string[] {
  const outcome = v.safeParse(v.pipe(v.string(), v.parseJson(), HelperStartResult), output.trim().split("\n").at(-1));
  if (!outcome.success) throw new UserError(`${starter} did not start the root helper.`);
  if ("error" in outcome.output) throw new UserError(outcome.output.error);
  return outcome.output.removed;
}
