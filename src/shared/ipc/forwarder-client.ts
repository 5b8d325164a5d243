import { readdirSync, rmSync } from "node:fs";
import type { Socket } from "node:net";
import { dirname, join } from "node:path";
import { type DetachedForward, FORWARDER_API } from "../protocol/forwarder/api.ts";
import { within } from "../util/async.ts";
import { codeOf } from "../util/errors.ts";
import { socketPath } from "../util/files/state-folder.ts";
import { Peer } from "../util/rpc.ts";
import { frozenDaemonError, openSocketIn, proveOnWindows } from "./daemon-client.ts";
import { readProcessRecord } from "./process-record.ts";

type ForwarderClient = Peer<Record<never, never>, typeof FORWARDER_API>;

export interface BackgroundForwards {
  forwards: DetachedForward[];
  /** The ids of the processes that hold their socket and do not answer. */
  frozen: number[];
}

const RESPONSE_TIMEOUT_MS = 2000;

/** This user's background forwards. It also removes what killed ones left. */
export function listForwards(stateDir: string): Promise<BackgroundForwards> {
  return forEachForwarder(stateDir, async (_, forwards) => forwards);
}

/** Stops those that `isMeant` picks, and returns them once their ports are free. Without it, frozen ones go too. */
export async function stopForwards(
  stateDir: string,
  isMeant?: (forward: DetachedForward) => boolean,
): Promise<BackgroundForwards> {
  const found = await forEachForwarder(stateDir, async (client, forwards) => {
    const meant = isMeant ? forwards.filter(isMeant) : forwards;
    if (meant.length > 0) await client.call("stop", { ids: meant.map(({ id }) => id) });
    return meant;
  });
  for (const pid of isMeant ? [] : found.frozen) process.kill(pid, "SIGKILL");
  return found;
}

async function forEachForwarder(
  stateDir: string,
  visit: (client: ForwarderClient, forwards: DetachedForward[]) => Promise<DetachedForward[]>,
): Promise<BackgroundForwards> {
  const found: BackgroundForwards = { forwards: [], frozen: [] };
  const visits = forwarderFolders(stateDir).map(async (folder) => {
    const pid = readProcessRecord(folder)?.pid;
    let socket: Socket | undefined;
    const ask = async (): Promise<void> => {
      socket = await openSocketIn(folder);
      if (!socket) return pid === undefined ? undefined : removeForwarderFolder(folder);
      await proveOnWindows(socket, folder);
      const client: ForwarderClient = new Peer(socket, {
        serves: {},
        handlers: {},
        calls: FORWARDER_API,
        name: "the forward",
      });
      found.forwards.push(...(await visit(client, (await client.call("list", {})).forwards)));
    };
    await within(RESPONSE_TIMEOUT_MS, ask(), frozenDaemonError).catch((error: unknown) => {
      // Any other failure is that of a forwarder that is just ending.
      if (codeOf(error) === "frozen" && pid) found.frozen.push(pid);
    });
    socket?.destroy();
  });
  await Promise.all(visits);
  found.forwards.sort((a, b) => (a.ports[0]?.local ?? 0) - (b.ports[0]?.local ?? 0));
  return found;
}

// Each forwarder has a state folder of its own, laid out as the daemon's, below the user's.

export function forwardersDir(stateDir: string): string {
  return join(stateDir, "forwards");
}

export function forwardLogPath(stateDir: string): string {
  return join(stateDir, "forward.log");
}

export function forwarderFolders(stateDir: string): string[] {
  try {
    return readdirSync(forwardersDir(stateDir)).map((name) => join(forwardersDir(stateDir), name));
  } catch {
    return [];
  }
}

export function removeForwarderFolder(folder: string): void {
  // Where the path is too long for a socket, that lies elsewhere.
  const folders = process.platform === "win32" ? [folder] : [dirname(socketPath(folder)), folder];
  for (const each of folders) rmSync(each, { recursive: true, force: true });
}
