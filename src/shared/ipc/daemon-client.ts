// This folder is how devtunnel's processes on one machine find and reach each other. The daemon and each background
// forwarder listen on a Unix socket in a state folder, or on a named pipe on Windows.
import { connect, type Socket } from "node:net";
import { DAEMON_API } from "../protocol/daemon/api.ts";
import { within } from "../util/async.ts";
import { codeOf, messageOf, UserError } from "../util/errors.ts";
import { hasSocketFolder, socketPath } from "../util/files/state-folder.ts";
import { Peer } from "../util/rpc.ts";

export type DaemonClient = Peer<Record<never, never>, typeof DAEMON_API>;

const RESPONSE_TIMEOUT_MS = 2000;

/**
 * Connects to the daemon of this state folder and pings it. Returns undefined if none runs. The caller closes the
 * client.
 */
export async function dialDaemon(stateDir: string): Promise<DaemonClient | undefined> {
  const socket = await openSocketIn(stateDir);
  if (!socket) return undefined;
  const greet = async (): Promise<DaemonClient> => {
    await proveOnWindows(socket, stateDir);
    const daemon = new Peer(socket, { serves: {}, handlers: {}, calls: DAEMON_API, name: "the daemon" });
    await daemon.call("ping", {});
    return daemon;
  };
  try {
    return await within(RESPONSE_TIMEOUT_MS, greet(), frozenDaemonError);
  } catch (error) {
    socket.destroy();
    if (codeOf(error) === "peer-gone") return undefined;
    throw error;
  }
}

export function frozenDaemonError(): UserError {
  return new UserError("The devtunnel daemon does not respond.", {
    hint: "Run `devtunnel disconnect`, which ends it, and connect again.",
    code: "frozen",
  });
}

export async function proveOnWindows(socket: Socket, stateDir: string): Promise<void> {
  if (process.platform !== "win32") return;
  const [{ proveSecret }, { loadIdentity }] = await Promise.all([
    import("./pipe-proof.ts"),
    import("../protocol/daemon/identity.ts"),
  ]);
  await proveSecret(socket, loadIdentity(stateDir).secret, "cli");
}

export async function openSocketIn(stateDir: string): Promise<Socket | undefined> {
  return hasSocketFolder(stateDir) ? openSocket(socketPath(stateDir)) : undefined;
}

/** Returns undefined if no process listens at `path`. */
export function openSocket(path: string): Promise<Socket | undefined> {
  return new Promise((resolve, reject) => {
    const socket = connect(path, () => resolve(socket));
    socket.on("error", (cause) => {
      const code = codeOf(cause) ?? "";
      if (["ENOENT", "ECONNREFUSED", "ECONNRESET", "ENOTSOCK"].includes(code)) resolve(undefined);
      // The socket's backlog is full, because the daemon has stopped accepting connections.
      else if (code === "EAGAIN") reject(frozenDaemonError());
      else reject(new UserError(`Cannot reach the daemon: ${messageOf(cause)}`, { cause }));
    });
  });
}
