import { once } from "node:events";
import { mkdirSync, rmSync, statSync } from "node:fs";
import { createServer, type Server } from "node:net";
import { pause } from "../util/async.ts";
import { codeOf, UserError } from "../util/errors.ts";
import { openSocket } from "./daemon-client.ts";

/** The lock is held for milliseconds, so one this old was left by a process that died. */
const STALE_LOCK_MS = 3000;

/**
 * Listens at `path`, replacing the socket of a dead daemon. If several processes try at once, all but one fail with the
 * code `already-running`.
 */
export async function claimSocket(path: string): Promise<Server> {
  const listen = async (): Promise<Server> => {
    const server = createServer().listen(path);
    await once(server, "listening").catch((error: unknown) => {
      throw codeOf(error) === "EADDRINUSE" ? alreadyRunningError() : error;
    });
    return server;
  };
  // A named pipe disappears with its process, so there is never a stale one to remove.
  if (process.platform === "win32") return listen();

  const unlock = await lock(`${path}.lock`);
  try {
    const other = await openSocket(path);
    other?.destroy();
    if (other) throw alreadyRunningError();
    rmSync(path, { force: true });
    return await listen();
  } finally {
    unlock();
  }
}

function alreadyRunningError(): UserError {
  return new UserError("devtunnel is already connected.", { code: "already-running" });
}

async function lock(path: string): Promise<() => void> {
  const unlock = (): void => rmSync(path, { recursive: true, force: true });
  for (;;) {
    try {
      mkdirSync(path);
      return unlock;
    } catch (error) {
      if (codeOf(error) !== "EEXIST") throw error;
    }
    const since = statSync(path, { throwIfNoEntry: false })?.mtimeMs;
    if (since !== undefined && Math.abs(Date.now() - since) > STALE_LOCK_MS) unlock();
    else await pause(10);
  }
}
