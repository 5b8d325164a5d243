import { readdirSync, rmSync } from "node:fs";
import type { Socket } from "node:net";
import { dirname, join } from "node:path";
import { type DetachedForward, FORWARDER_API } from "../protocol/forwarder/api.ts";
import { within } from "../util/async.ts";
import { logIgnored } from "../util/debug-log.ts";
import { codeOf } from "../util/errors.ts";
import { socketPath } from "../util/files/state-folder.ts";
import { Peer } from "../util/rpc.ts";
import { frozenDaemonError, openSocketIn, proveOnWindows } from "./daemon-client.ts";
import { readProcessRecord } from "./process-record.ts";

type ForwarderClient = Peer<Record<never, never>, typeof FORWARDER_API>;

export interface BackgroundForwards {
  forwards: DetachedForward[];
  /** The process ids of forwarders that still hold their socket but do not respond. */
  frozen: number[];
}

const RESPONSE_TIMEOUT_MS = 2000;

/** Lists this user's background forwards. It also removes the folders of forwarders that were killed. */
export function listForwards(stateDir: string): Promise<BackgroundForwards> {
  return forEachForwarder(stateDir, async (_, forwards) => forwards);
}

/**
 * Stops the forwards that `isSelected` picks, and returns them once their ports are free. Without `isSelected`, it
 * stops all of them and also kills frozen forwarders.
 */
export async function stopForwards(
  stateDir: string,
  isSelected?: (forward: DetachedForward) => boolean,
): Promise<BackgroundForwards> {
  const found = await forEachForwarder(stateDir, async (client, forwards) => {
    const selected = isSelected ? forwards.filter(isSelected) : forwards;
    if (selected.length > 0) await client.call("stop", { ids: selected.map(({ id }) => id) });
    return selected;
  });
  for (const pid of isSelected ? [] : found.frozen) process.kill(pid, "SIGKILL");
  return found;
}

async function forEachForwarder(
  stateDir: string,
  action: (client: ForwarderClient, forwards: DetachedForward[]) => Promise<DetachedForward[]>,
): Promise<BackgroundForwards> {
  const found: BackgroundForwards = { forwards: [], frozen: [] };
  const queries = forwarderFolders(stateDir).map(async (folder) => {
    const pid = readProcessRecord(folder)?.pid;
    let socket: Socket | undefined;
    const query = async (): Promise<void> => {
      socket = await openSocketIn(folder);
      if (!socket) return pid === undefined ? undefined : removeForwarderFolder(folder);
      await proveOnWindows(socket, folder);
      const client: ForwarderClient = new Peer(socket, {
        serves: {},
        handlers: {},
        calls: FORWARDER_API,
        name: "the forward",
      });
      found.forwards.push(...(await action(client, (await client.call("list", {})).forwards)));
    };
    await within(RESPONSE_TIMEOUT_MS, query(), frozenDaemonError).catch((error: unknown) => {
      // Any other failure means that the forwarder is just ending.
      if (codeOf(error) === "frozen" && pid) found.frozen.push(pid);
      else logIgnored("asking a background forwarder", error);
    });
    socket?.destroy();
  });
  await Promise.all(queries);
  found.forwards.sort((a, b) => (a.ports[0]?.local ?? 0) - (b.ports[0]?.local ?? 0));
  return found;
}

// Each forwarder has its own state folder inside the user's, with the same layout as the daemon's.

export function forwardersDir(stateDir: string): string {
  return join(stateDir, "forwards");
}

export function forwardLogPath(stateDir: string): string {
  return join(stateDir, "forward.log");
}

function forwarderFolders(stateDir: string): string[] {
  try {
    return readdirSync(forwardersDir(stateDir)).map((name) => join(forwardersDir(stateDir), name));
  } catch (error) {
    if (codeOf(error) !== "ENOENT") logIgnored("listing the background forwarders", error);
    return [];
  }
}

export function removeForwarderFolder(folder: string): void {
  // If the folder's path is too long for a socket, the socket is in a separate folder.
  const folders = process.platform === "win32" ? [folder] : [dirname(socketPath(folder)), folder];
  for (const each of folders) rmSync(each, { recursive: true, force: true });
}
