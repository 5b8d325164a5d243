import { once } from "node:events";
import { mkdirSync, rmSync, statSync } from "node:fs";
import { createServer, type Server } from "node:net";
import { pause } from "../util/async.ts";
import { codeOf, UserError } from "../util/errors.ts";
import { openSocket } from "./daemon-client.ts";

/** The lock is held for milliseconds, so one this old was left by a process that died. */
const STALE_LOCK_MS = 3000;

/** Listens at `path` in place of a dead daemon. Of several that try at once, all but one get "already-running". */
export async function claimSocket(path: string): Promise<Server> {
  const listen = async (): Promise<Server> => {
    const server = createServer().listen(path);
    await once(server, "listening").catch((error: unknown) => {
      throw codeOf(error) === "EADDRINUSE" ? taken() : error;
    });
    return server;
  };
  // A named pipe goes with its process.
  if (process.platform === "win32") return listen();

  const unlock = await lock(`${path}.lock`);
  try {
    const other = await openSocket(path);
    other?.destroy();
    if (other) throw taken();
    rmSync(path, { force: true });
    return await listen();
  } finally {
    unlock();
  }
}

function taken(): UserError {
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
