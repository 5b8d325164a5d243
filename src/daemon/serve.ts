// Starts a daemon, serves commands on its socket, and shuts it down.
import { statSync } from "node:fs";
import type { Server, Socket } from "node:net";
import { claimSocket } from "../shared/ipc/claim-socket.ts";
import { proveSecret } from "../shared/ipc/pipe-proof.ts";
import { removeProcessRecord, writeProcessRecord } from "../shared/ipc/process-record.ts";
import { DAEMON_API, type LeaveResult } from "../shared/protocol/daemon/api.ts";
import { loadIdentity } from "../shared/protocol/daemon/identity.ts";
import type { AgentAccess } from "../shared/tunnel/access.ts";
import { ignoreError, logIgnored } from "../shared/util/debug-log.ts";
import { messageOf, UserError } from "../shared/util/errors.ts";
import { logPath, prepareStateDir, socketPath } from "../shared/util/files/state-folder.ts";
import { fileLog, type Log } from "../shared/util/log-file.ts";
import { VERSION } from "../shared/util/package.ts";
import { Peer } from "../shared/util/rpc.ts";
import { Connection } from "./connection/connection.ts";
import { daemonHandlers } from "./handlers.ts";
import type { EgressSettings } from "./proxy/egress.ts";

interface DaemonOptions {
  /** The way to reach the agent. The daemon closes it when it ends or fails to start. */
  access: AgentAccess;
  /** Holds the socket, the identity and the log. A CLI finds it through DEVTUNNEL_STATE_DIR. */
  stateDir: string;
  /** The root helper that publishes names. Without one they work only through the proxy. */
  helperAddress?: string | undefined;
  settings?: EgressSettings;
  /**
   * Whether the process ends with the daemon. If so, `disconnect` may wait for it to exit, and kill it if it is frozen.
   */
  ownsProcess?: boolean;
  /** Replaces the log file in the state folder. */
  log?: Log;
  /** Cancels the start-up. */
  signal?: AbortSignal;
}

export interface Daemon {
  /** Resolves when the daemon has ended, by `close` or by a CLI's `disconnect`. */
  readonly closed: Promise<void>;
  /** Ends the connection, as `devtunnel disconnect` does. */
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
  // Without its socket, no command could ever reach this daemon again, not even to end it.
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
    // The delay lets the response to `disconnect` be sent first.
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
    socket.on("error", ignoreError("talking to a command")).on("close", () => callers.delete(socket));
    const trusted = process.platform === "win32" ? proveSecret(socket, identity.secret, "daemon") : Promise.resolve();
    trusted.then(
      () => new Peer(socket, { serves: DAEMON_API, handlers, calls: {}, name: "the command" }),
      (error: unknown) => log(`Refused a caller: ${messageOf(error)}`),
    );
  });

  if (signal?.aborted) void close();
  signal?.addEventListener("abort", close);
  try {
    // If the daemon is closed meanwhile, do not wait for a connection attempt that hangs.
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

/** Calls `onLoss` once the socket at `path` has been removed or replaced. Returns a function that stops watching. */
function watchSocket(path: string, onLoss: () => void): () => void {
  // A named pipe is not a file, so it cannot be removed.
  if (process.platform === "win32") return () => {};
  const originalInode = inodeOf(path);
  const timer = setInterval(() => {
    try {
      if (inodeOf(path) === originalInode) return;
    } catch (error) {
      // A home folder on a network drive may be unreachable for a while.
      logIgnored("checking the daemon's socket", error);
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
