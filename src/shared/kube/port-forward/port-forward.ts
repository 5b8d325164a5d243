// This folder connects to a pod's port through the API server, as `kubectl port-forward` does. It tries three protocols
// in order: SPDY on a plain HTTP upgrade, SPDY inside a WebSocket, and the older WebSocket channel protocol.

import type { Duplex } from "node:stream";
import { WebSocketStream } from "../../net/web-socket-stream.ts";
import { unlessAborted } from "../../util/async.ts";
import type { KubeClient } from "../client/client.ts";
import { hasStatus, KubeError } from "../cluster.ts";
import { openPodWebSocket, type PodSubresourceRequest } from "../pod-subresource.ts";
import { ChannelForwardStream } from "./channel-stream.ts";
import { openPlainUpgrade, PORT_FORWARD, SPDY } from "./plain-upgrade.ts";
import { SpdySession } from "./spdy-session.ts";

type PodForwardOptions = Pick<PodSubresourceRequest, "namespace" | "pod" | "signal">;

/** An error up to this status is about the user or the pod, so another protocol would fail in the same way. */
const NOT_FOUND = 404;

/**
 * Opens one TCP connection to a port on the pod's loopback address. If nothing listens there, the stream fails when it
 * is read. Half-close is not reliable, so `end` closes both directions. `signal` cancels only the opening.
 */
export async function portForward(
  client: KubeClient,
  namespace: string,
  pod: string,
  port: number,
  signal?: AbortSignal,
): Promise<Duplex> {
  const options = { namespace, pod, signal };
  let spdyError: KubeError | undefined;
  const session = await openSpdySession(client, options, forwardErrorFactory(options, port)).catch((error: unknown) => {
    // A gateway in front of the API server may send its own error for a protocol that it does not know.
    if (!(error instanceof KubeError && error.status > NOT_FOUND)) throw error;
    spdyError = error;
  });
  if (!session) {
    return forwardByChannels(client, options, port).catch((error: unknown) => {
      // The user may lack the permission for a WebSocket. The first error is then the more useful one.
      throw spdyError && hasStatus(error, 403) ? spdyError : error;
    });
  }
  const stream = session.open(port);
  session.closeWhenIdle();
  return stream;
}

/** Resolves to undefined if only the older channel protocol gets through. */
export async function openSpdySession(
  client: KubeClient,
  options: PodForwardOptions,
  failure?: (reason: string) => Error,
): Promise<SpdySession | undefined> {
  const transport = await openSpdyTransport(client, { ...options, subresource: "portforward", query: {} });
  return transport && new SpdySession(transport, failure);
}

/** Uses the channel protocol. Every API server has it, but it costs the node's runtime several times more per byte. */
export async function forwardByChannels(client: KubeClient, options: PodForwardOptions, port: number): Promise<Duplex> {
  const socket = await openPodWebSocket(client, {
    ...options,
    subresource: "portforward",
    query: { ports: String(port) },
  });
  return new ChannelForwardStream(socket, forwardErrorFactory(options, port));
}

function forwardErrorFactory({ namespace, pod }: PodForwardOptions, port: number): (reason: string) => Error {
  return (reason) =>
    new KubeError(0, `Forwarding to port ${port} of pod "${pod}" in namespace "${namespace}" failed: ${reason}.`);
}

export const SPDY_IN_WEB_SOCKET = `${SPDY}+${PORT_FORWARD}`;

/** A gateway that supports only WebSockets may never respond to another kind of upgrade. */
const PLAIN_UPGRADE_TIMEOUT_MS = 3000;

const PROXY_HINT = 'Behind a gateway that passes only WebSockets, you also need "get" on pods/portforward.';

/** The clients for which the plain upgrade was rejected or timed out, and a WebSocket then worked. */
const needWebSocket = new WeakSet<KubeClient>();

/**
 * Opens a byte stream on which a pod's runtime speaks SPDY. A plain upgrade is tried first, because every API server
 * supports it and only has to copy its bytes. Resolves to undefined if that fails and the API server is too old for
 * SPDY inside a WebSocket.
 */
async function openSpdyTransport(client: KubeClient, call: PodSubresourceRequest): Promise<Duplex | undefined> {
  const skipsPlain = needWebSocket.has(client) || process.env.KUBECTL_PORT_FORWARD_WEBSOCKETS === "true";
  const timeout = new AbortController();
  let plainFailure: unknown;
  try {
    if (!skipsPlain) return await openPlainUpgradeWithTimeout(client, call, timeout);
  } catch (error) {
    if (call.signal?.aborted || hasStatus(error, 401)) throw error;
    plainFailure = error;
  }
  try {
    const socket = await openPodWebSocket(client, call, SPDY_IN_WEB_SOCKET);
    if (timeout.signal.aborted || (plainFailure instanceof KubeError && plainFailure.status > 0))
      needWebSocket.add(client);
    return new WebSocketStream(socket);
  } catch (error) {
    if (hasStatus(error, 400)) return undefined;
    if (!hasStatus(error, 403)) throw error;
    // Users are only told to get the permission for the plain upgrade, so that attempt's outcome is the one to report.
    if (timeout.signal.aborted) return openPlainUpgrade(client, call).catch(failWithProxyHint);
    if (hasStatus(plainFailure, 0, 404, 500, 502, 503, 504)) failWithProxyHint(plainFailure);
    throw hasStatus(plainFailure, 403) ? plainFailure : error;
  }
}

function failWithProxyHint(cause: unknown): never {
  if (!(cause instanceof KubeError) || hasStatus(cause, 401, 403)) throw cause;
  const hint = cause.hint ? `${cause.hint} ${PROXY_HINT}` : PROXY_HINT;
  throw new KubeError(cause.status, cause.message, { hint, code: cause.code, cause });
}

async function openPlainUpgradeWithTimeout(
  client: KubeClient,
  call: PodSubresourceRequest,
  timeout: AbortController,
): Promise<Duplex> {
  // A credential plugin may be slow, and that time must not count towards the gateway's timeout.
  await unlessAborted(client.exportCredential(), call.signal);
  const timer = setTimeout(() => timeout.abort(), PLAIN_UPGRADE_TIMEOUT_MS);
  const signal = AbortSignal.any(call.signal ? [call.signal, timeout.signal] : [timeout.signal]);
  return openPlainUpgrade(client, { ...call, signal }).finally(() => clearTimeout(timer));
}
