import { once } from "node:events";
import { chmodSync, chownSync, mkdirSync, rmSync } from "node:fs";
import { connect, createServer, type Server } from "node:net";
import { HELPER_ADDRESS, RUN_FOLDER } from "../protocol/helper/api.ts";
import { codeOf, UserError } from "../util/errors.ts";
import { assertOnlyRootCanWrite } from "./trusted-path.ts";

// On Windows the socket is a named pipe, which needs no folder or permissions: it disappears with its process, and only
// administrators may write to it.
const IS_FILE = process.platform !== "win32";

/** Listens on a socket that only `uid` can connect to. The socket is also the lock that keeps a second helper out. */
export async function listenAsHelper(uid: number): Promise<Server> {
  if (IS_FILE) {
    mkdirSync(RUN_FOLDER, { recursive: true, mode: 0o755 });
    assertOnlyRootCanWrite(RUN_FOLDER);
    chmodSync(RUN_FOLDER, 0o755);
  }
  const server = await listen().catch(async (error: unknown) => {
    if (codeOf(error) !== "EADDRINUSE") throw error;
    if (await isHelperRunning()) throw new UserError("Another root helper is running on this machine.");
    rmSync(HELPER_ADDRESS, { force: true });
    return listen();
  });
  if (IS_FILE) chownSync(HELPER_ADDRESS, uid, 0);
  return server;
}

export function removeHelperSocket(): void {
  if (IS_FILE) rmSync(RUN_FOLDER, { recursive: true, force: true });
}

/** We may not connect to the socket of another user's helper, so such a socket counts as a running helper. */
export async function isHelperRunning(): Promise<boolean> {
  const socket = connect(HELPER_ADDRESS);
  try {
    await once(socket, "connect");
    return true;
  } catch (error) {
    return codeOf(error) !== "ENOENT" && codeOf(error) !== "ECONNREFUSED";
  } finally {
    socket.destroy();
  }
}

async function listen(): Promise<Server> {
  const server = createServer();
  const umask = process.umask(0o177);
  server.listen(HELPER_ADDRESS);
  process.umask(umask);
  await once(server, "listening");
  return server;
}
