import type { Socket } from "node:net";
import type { KubeClient } from "../shared/kube/client/client.ts";
import { type BoundPort, bindAll, tcpBinder } from "../shared/net/listen.ts";
import { resetStream, splice } from "../shared/net/splice.ts";
import type { ForwardReport } from "../shared/protocol/forwarder/api.ts";
import { type ForwardSpec, formatForwardTarget, type PortSpec } from "../shared/protocol/forwarder/forward-spec.ts";
import { messageOf } from "../shared/util/errors.ts";
import { ForwardDestination } from "./destination.ts";
import type { PodConnection } from "./session-pool.ts";

interface ForwardEvents {
  /** Sentences on what happens to the pod, the link and single connections. */
  log(text: string): void;
  accepted?(localPort: number): void;
}

export interface Forward {
  report(): ForwardReport;
  /** Also ends the open connections. */
  close(): void;
}

/** Each takes a connection to the API server. */
const MAX_CONNECTIONS = 1024;

/** Resolves once every port is listened on. A failure leaves none. `signal` cancels the start. */
export async function startForward(
  client: KubeClient,
  order: ForwardSpec,
  { log, accepted }: ForwardEvents,
  signal: AbortSignal,
): Promise<Forward> {
  const destination = new ForwardDestination(client, order, log);
  const listeners: (BoundPort & { order: PortSpec; remote: number })[] = [];
  const sockets = new Set<Socket>();

  async function serve(socket: Socket, port: PortSpec): Promise<void> {
    const { localPort = 0 } = socket;
    const complain = (why: unknown): void => log(`A connection to port ${localPort} failed: ${sentence(why)}`);
    try {
      if (sockets.size >= MAX_CONNECTIONS) throw new Error(`a forward has at most ${MAX_CONNECTIONS} at once`);
      sockets.add(socket.once("close", () => sockets.delete(socket)));
      accepted?.(localPort);
      const connection = await destination.open(port, () => !socket.destroyed);
      connection.stream.once("error", complain);
      spliceToPod(socket, connection);
    } catch (error) {
      if (!socket.destroyed) complain(error);
      resetStream(socket);
    }
  }

  function remoteOf({ order, remote }: (typeof listeners)[number]): number {
    try {
      return destination.resolve(order).remote;
    } catch {
      // Each connection says that the port has gone.
      return remote;
    }
  }

  function close(): void {
    destination.close();
    for (const listener of listeners) listener.close();
    for (const socket of sockets) resetStream(socket);
  }

  signal.addEventListener("abort", close);
  try {
    signal.throwIfAborted();
    await destination.start();
    for (const { port, local, remote } of order.ports.map((port) => ({ port, ...destination.resolve(port) }))) {
      const bind = tcpBinder((socket) => void serve(socket, port));
      const bound = await bindAll(order.addresses, local, "tcp", bind);
      listeners.push(...bound.map((each) => ({ ...each, order: port, remote })));
    }
    signal.throwIfAborted();
  } catch (error) {
    close();
    throw signal.aborted ? signal.reason : error;
  } finally {
    signal.removeEventListener("abort", close);
  }
  return {
    report: () => ({
      target: formatForwardTarget(order.subject),
      context: client.target.context,
      namespace: order.namespace,
      ...destination.report(),
      ports: listeners.map((each) => ({ address: each.address, local: each.port, remote: remoteOf(each) })),
      connections: sockets.size,
    }),
    close,
  };
}

function sentence(error: unknown): string {
  return messageOf(error).replace(/\.?$/, ".");
}

/** How long a pod may be silent before a client that has half-closed stops waiting for its answer. */
const RESPONSE_SILENCE_MS = 5000;

/**
 * Joins a client to the pod. containerd passes no half-close on: it closes the whole connection a second later.
 * So the end of a client that is still owed an answer is held back until the pod has fallen silent.
 */
export function spliceToPod(socket: Socket, { stream, release }: PodConnection, answerMs = RESPONSE_SILENCE_MS): void {
  let isOwed = false;
  let silence: NodeJS.Timeout | undefined;
  const onEnd = (): void => {
    // An answer that waits for the client to read it is no silence.
    const finish = (): unknown => (stream.isPaused() ? silence?.refresh() : stream.end());
    if (isOwed) silence = setTimeout(finish, answerMs);
    else stream.end();
    if (stream.writableLength === 0) release();
  };
  splice(socket, stream, onEnd);
  socket.on("data", () => {
    isOwed = true;
  });
  stream.on("data", () => {
    isOwed = false;
    silence?.refresh();
  });
  stream.once("close", () => clearTimeout(silence));
}
