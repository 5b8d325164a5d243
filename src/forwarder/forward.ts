// `devtunnel forward`: port-forwarding that survives rollouts and lost connections. It talks to the API server
// directly, and needs no daemon or agent. The CLI runs a forward in the foreground through this file; main.ts is the
// background process for `--detach`.

import type { Socket } from "node:net";
import type { KubeClient } from "../shared/kube/client/client.ts";
import { type BoundPort, bindAll, tcpBinder } from "../shared/net/listen.ts";
import { resetStream, splice } from "../shared/net/splice.ts";
import type { ForwardReport } from "../shared/protocol/forwarder/api.ts";
import { type ForwardSpec, formatForwardTarget, type PortSpec } from "../shared/protocol/forwarder/forward-spec.ts";
import { logIgnored } from "../shared/util/debug-log.ts";
import { messageOf } from "../shared/util/errors.ts";
import { ForwardDestination } from "./destination.ts";
import type { PodConnection } from "./session-pool.ts";

interface ForwardEvents {
  /** Called with a sentence when the pod changes, the cluster cannot be reached, or a connection fails. */
  log(text: string): void;
  accepted?(localPort: number): void;
}

export interface Forward {
  report(): ForwardReport;
  /** Stops listening, and resets the open connections. */
  close(): void;
}

/** Connections are limited because each one takes a connection to the API server. */
const MAX_CONNECTIONS = 1024;

/** Resolves once it listens on every port. After a failure it listens on none. `signal` cancels the start. */
export async function startForward(
  client: KubeClient,
  spec: ForwardSpec,
  { log, accepted }: ForwardEvents,
  signal: AbortSignal,
): Promise<Forward> {
  const destination = new ForwardDestination(client, spec, log);
  const listeners: (BoundPort & { portSpec: PortSpec; remote: number })[] = [];
  const sockets = new Set<Socket>();

  async function serve(socket: Socket, port: PortSpec): Promise<void> {
    const { localPort = 0 } = socket;
    const logFailure = (why: unknown): void => log(`A connection to port ${localPort} failed: ${sentence(why)}`);
    try {
      if (sockets.size >= MAX_CONNECTIONS) throw new Error(`a forward has at most ${MAX_CONNECTIONS} at once`);
      sockets.add(socket.once("close", () => sockets.delete(socket)));
      accepted?.(localPort);
      const connection = await destination.open(port, () => !socket.destroyed);
      connection.stream.once("error", logFailure);
      spliceToPod(socket, connection);
    } catch (error) {
      if (!socket.destroyed) logFailure(error);
      resetStream(socket);
    }
  }

  function remoteOf({ portSpec, remote }: (typeof listeners)[number]): number {
    try {
      return destination.resolve(portSpec).remote;
    } catch (error) {
      logIgnored("looking up a forward's port in the current pod", error);
      // The current pod lacks the port. Each connection reports that, so the status shows the last known port.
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
    for (const { port, local, remote } of spec.ports.map((port) => ({ port, ...destination.resolve(port) }))) {
      const bind = tcpBinder((socket) => void serve(socket, port));
      const bound = await bindAll(spec.addresses, local, "tcp", bind);
      listeners.push(...bound.map((each) => ({ ...each, portSpec: port, remote })));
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
      target: formatForwardTarget(spec.subject),
      context: client.target.context,
      namespace: spec.namespace,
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

/** How long a pod may stay silent before a client that has half-closed stops waiting for its response. */
const RESPONSE_SILENCE_MS = 5000;

/**
 * Joins a client's connection to the pod. containerd does not pass on a half-close: it closes the whole connection a
 * second later. So when a client half-closes while it waits for a response, that is held back until the pod falls
 * silent.
 */
function spliceToPod(socket: Socket, { stream, release }: PodConnection, silenceMs = RESPONSE_SILENCE_MS): void {
  let awaitsResponse = false;
  let silence: NodeJS.Timeout | undefined;
  const onEnd = (): void => {
    // The pod is not silent if its response is only waiting for the client to read it.
    const finish = (): unknown => (stream.isPaused() ? silence?.refresh() : stream.end());
    if (awaitsResponse) silence = setTimeout(finish, silenceMs);
    else stream.end();
    if (stream.writableLength === 0) release();
  };
  splice(socket, stream, onEnd);
  socket.on("data", () => {
    awaitsResponse = true;
  });
  stream.on("data", () => {
    awaitsResponse = false;
    silence?.refresh();
  });
  stream.once("close", () => clearTimeout(silence));
}
