import type { Duplex } from "node:stream";
import { WebSocketStream } from "../../net/web-socket-stream.ts";
import { unlessAborted } from "../../util/async.ts";
import type { KubeClient } from "../client/client.ts";
import { hasStatus, KubeError } from "../cluster.ts";
import { openPodWebSocket, type PodSubresourceRequest, subresourceEndpoint } from "../pod-subresource.ts";
import { ChannelForwardStream } from "./channel-stream.ts";
import { SpdySession } from "./spdy-session.ts";

type PodForwardOptions = Pick<PodSubresourceRequest, "namespace" | "pod" | "signal">;

/** Up to this status, a refusal is about the user or the pod, and another protocol would meet it too. */
const NOT_FOUND = 404;

/**
 * One TCP connection to a port on the pod's loopback. If nothing listens there, the stream fails once it is read.
 * There is no half-close to rely on, so `end` closes both ways. `signal` cancels only the opening.
 */
export async function portForward(
  client: KubeClient,
  namespace: string,
  pod: string,
  port: number,
  signal?: AbortSignal,
): Promise<Duplex> {
  const opening = { namespace, pod, signal };
  let refusal: KubeError | undefined;
  const session = await openSpdySession(client, opening, forwardErrorFactory(opening, port)).catch((error: unknown) => {
    // A gateway in front of the API server may have a refusal of its own for a protocol that it does not know.
    if (!(error instanceof KubeError && error.status > NOT_FOUND)) throw error;
    refusal = error;
  });
  if (!session) {
    return forwardByChannels(client, opening, port).catch((error: unknown) => {
      // A user need not have the right to a WebSocket.
      throw refusal && hasStatus(error, 403) ? refusal : error;
    });
  }
  const stream = session.open(port);
  session.closeWhenIdle();
  return stream;
}

/** Resolves to nothing where only the older protocol gets through. */
export async function openSpdySession(
  client: KubeClient,
  opening: PodForwardOptions,
  failure?: (why: string) => Error,
): Promise<SpdySession | undefined> {
  const carrier = await openSpdyTransport(client, { ...opening, subresource: "portforward", query: {} });
  return carrier && new SpdySession(carrier, failure);
}

/** Every API server has this protocol, but it costs the node's runtime several times as much for each byte. */
export async function forwardByChannels(client: KubeClient, opening: PodForwardOptions, port: number): Promise<Duplex> {
  const socket = await openPodWebSocket(client, {
    ...opening,
    subresource: "portforward",
    query: { ports: String(port) },
  });
  return new ChannelForwardStream(socket, forwardErrorFactory(opening, port));
}

function forwardErrorFactory({ namespace, pod }: PodForwardOptions, port: number): (why: string) => Error {
  return (why) =>
    new KubeError(0, `Forwarding to port ${port} of pod "${pod}" in namespace "${namespace}" failed: ${why}.`);
}

const SPDY = "SPDY/3.1";
const PORT_FORWARD = "portforward.k8s.io";
export const SPDY_IN_WEB_SOCKET = `${SPDY}+${PORT_FORWARD}`;

/** A gateway that knows only WebSockets may leave another upgrade unanswered. */
const PLAIN_UPGRADE_TIMEOUT_MS = 3000;

const PROXY_HINT = 'Behind a gateway that passes only WebSockets, you also need "get" on pods/portforward.';

/** The clients whose bare connection was refused or left unanswered, and that were then given a WebSocket. */
const needWebSocket = new WeakSet<KubeClient>();

/**
 * A byte stream on which a pod's runtime speaks SPDY. The bare connection is tried first: every API server has it, and
 * only copies its bytes. Resolves to nothing where that is refused and the API server is too old for the other way.
 */
export async function openSpdyTransport(client: KubeClient, call: PodSubresourceRequest): Promise<Duplex | undefined> {
  const skipsBare = needWebSocket.has(client) || process.env.KUBECTL_PORT_FORWARD_WEBSOCKETS === "true";
  const late = new AbortController();
  let bareFailure: unknown;
  try {
    if (!skipsBare) return await openPlainUpgradeWithTimeout(client, call, late);
  } catch (error) {
    if (call.signal?.aborted || hasStatus(error, 401)) throw error;
    bareFailure = error;
  }
  try {
    const socket = await openPodWebSocket(client, call, SPDY_IN_WEB_SOCKET);
    if (late.signal.aborted || (bareFailure instanceof KubeError && bareFailure.status > 0)) needWebSocket.add(client);
    return new WebSocketStream(socket);
  } catch (error) {
    if (hasStatus(error, 400)) return undefined;
    if (!hasStatus(error, 403)) throw error;
    // The right that the first way needs is the only one that a user has to ask for, so its outcome counts.
    if (late.signal.aborted) return openPlainUpgrade(client, call).catch(failWithProxyHint);
    if (hasStatus(bareFailure, 0, 404, 500, 502, 503, 504)) failWithProxyHint(bareFailure);
    throw hasStatus(bareFailure, 403) ? bareFailure : error;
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
  late: AbortController,
): Promise<Duplex> {
  // A credential plugin may take its time, and that is not the gateway's silence.
  await unlessAborted(client.exportCredential(), call.signal);
  const timer = setTimeout(() => late.abort(), PLAIN_UPGRADE_TIMEOUT_MS);
  const signal = AbortSignal.any(call.signal ? [call.signal, late.signal] : [late.signal]);
  return openPlainUpgrade(client, { ...call, signal }).finally(() => clearTimeout(timer));
}

function openPlainUpgrade(client: KubeClient, call: PodSubresourceRequest): Promise<Duplex> {
  const { path, access } = subresourceEndpoint(call, "create");
  const headers = { upgrade: SPDY, "x-stream-protocol-version": PORT_FORWARD };
  return client.upgrade(path, headers, { access, signal: call.signal });
}
