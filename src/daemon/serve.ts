import { statSync } from "node:fs";
import type { Server, Socket } from "node:net";
import { claimSocket } from "../shared/ipc/claim-socket.ts";
import { proveSecret } from "../shared/ipc/pipe-proof.ts";
import { removeProcessRecord, writeProcessRecord } from "../shared/ipc/process-record.ts";
import { DAEMON_API, type LeaveResult } from "../shared/protocol/daemon/api.ts";
import { loadIdentity } from "../shared/protocol/daemon/identity.ts";
import type { AgentAccess } from "../shared/tunnel/access.ts";
import { messageOf, UserError } from "../shared/util/errors.ts";
import { logPath, prepareStateDir, socketPath } from "../shared/util/files/state-folder.ts";
import { fileLog, type Log } from "../shared/util/log-file.ts";
import { VERSION } from "../shared/util/package.ts";
import { Peer } from "../shared/util/rpc.ts";
import { Connection } from "./connection/connection.ts";
import { daemonHandlers } from "./handlers.ts";
import type { EgressSettings } from "./proxy/egress.ts";

interface DaemonOptions {
  /** Closed when the daemon ends, or fails to start. */
  access: AgentAccess;
  /** Holds the socket, the identity and the log. A CLI finds it through DEVTUNNEL_STATE_DIR. */
  stateDir: string;
  /** The root helper that publishes names. Without one they work only through the proxy. */
  helperAddress?: string | undefined;
  settings?: EgressSettings;
  /** Whether the process ends with the daemon, so that `disconnect` may wait for that, and kill it when frozen. */
  ownsProcess?: boolean;
  /** In place of the file in the state folder. */
  log?: Log;
  /** Cancels the start-up. */
  signal?: AbortSignal;
}

export interface Daemon {
  /** Resolves when the daemon has ended, by `close` or by a CLI's `disconnect`. */
  readonly closed: Promise<void>;
  /** Does what `disconnect` does. */
  close(): Promise<LeaveResult>;
}

/** Runs a whole daemon in this process. Resolves once it is connected; `dialDaemon` then reaches it. */
export async function serveDaemon(options: DaemonOptions): Promise<Daemon> {
  try {
    const daemon = await start(options);
    return { close: daemon.close, closed: daemon.closed.then(() => options.access.close()) };
  } catch (error) {
    options.access.close();
    throw error;
  }
}

async function start(options: DaemonOptions): Promise<Daemon> {
  const { access, stateDir, helperAddress, ownsProcess, signal, log = fileLog(logPath(stateDir)) } = options;
  prepareStateDir(stateDir);
  const server = await claimSocket(socketPath(stateDir));
  const record = (hasHelper: boolean): void =>
    writeProcessRecord(stateDir, { pid: ownsProcess ? process.pid : undefined, hasHelper });
  const identity = closingOnFailure(server, () => {
    record(helperAddress !== undefined);
    return loadIdentity(stateDir);
  });
  log(`devtunnel ${VERSION} connects to ${access.destination.profile}, as process ${process.pid}.`);

  const connection = new Connection({ access, identity, stateDir, settings: options.settings, log });
  const connected = connection.open(helperAddress).then(() => connection);
  let markClosed = (): void => {};
  const closed = new Promise<void>((resolve) => {
    markClosed = resolve;
  });
  let ownsSocket = true;
  // No command could reach this daemon again, not even to end it.
  const stopWatching = watchSocket(socketPath(stateDir), () => {
    ownsSocket = false;
    log("The daemon's socket was removed, so it disconnects.");
    void close();
  });
  const callers = new Set<Socket>();
  let closing: Promise<LeaveResult> | undefined;

  const shutDown = async (): Promise<LeaveResult> => {
    const left = await connection.close();
    log("Disconnected.");
    stopWatching();
    if (ownsSocket) {
      removeProcessRecord(stateDir);
      server.close(() => markClosed());
    } else {
      // Closing the server would remove the file at its path, which may be another daemon's socket by now.
      server.unref();
      markClosed();
    }
    // The answer to `disconnect` goes out first.
    setImmediate(() => {
      for (const socket of callers) socket.destroySoon();
    });
    return left;
  };
  const close = (): Promise<LeaveResult> => {
    closing ??= shutDown();
    return closing;
  };

  const handlers = daemonHandlers({
    access,
    connected: () => (closing ? Promise.reject(new UserError("devtunnel is disconnecting.")) : connected),
    onHelper: () => record(true),
    disconnect: close,
  });
  server.on("connection", (socket) => {
    callers.add(socket);
    socket.on("error", () => {}).on("close", () => callers.delete(socket));
    const trusted = process.platform === "win32" ? proveSecret(socket, identity.secret, "daemon") : Promise.resolve();
    trusted.then(
      () => new Peer(socket, { serves: DAEMON_API, handlers, calls: {}, name: "the command" }),
      (error: unknown) => log(`Refused a caller: ${messageOf(error)}`),
    );
  });

  if (signal?.aborted) void close();
  signal?.addEventListener("abort", close);
  try {
    // An attempt that hangs is not waited for.
    await Promise.race([connected, closed]);
    if (closing) throw new UserError("The connection was closed while it started.");
    return { closed, close };
  } catch (error) {
    log(`Cannot connect: ${messageOf(error)}`);
    await close();
    await closed;
    throw signal?.aborted ? signal.reason : error;
  } finally {
    signal?.removeEventListener("abort", close);
  }
}

function closingOnFailure<T>(server: Server, work: () => T): T {
  try {
    return work();
  } catch (cause) {
    server.close();
    throw new UserError(`Cannot write to the state folder: ${messageOf(cause)}`, { cause });
  }
}

const CHECK_EVERY_MS = 1000;

/** Calls `onLoss` once the socket at `path` has been removed or replaced. Returns the way to stop looking. */
export function watchSocket(path: string, onLoss: () => void): () => void {
  // A named pipe is no file, and cannot be taken away.
  if (process.platform === "win32") return () => {};
  const ours = inodeOf(path);
  const timer = setInterval(() => {
    try {
      if (inodeOf(path) === ours) return;
    } catch {
      // A home on a network drive may be out of reach for a while.
      return;
    }
    clearInterval(timer);
    onLoss();
  }, CHECK_EVERY_MS).unref();
  return () => clearInterval(timer);
}

function inodeOf(path: string): number | undefined {
  return statSync(path, { throwIfNoEntry: false })?.ino;
}
