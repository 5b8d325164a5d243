import type { Duplex } from "node:stream";
import { unlessAborted } from "../base/waiting.ts";
import { WebSocketStream } from "../base/web-socket-stream.ts";
import type { KubeClient } from "./client.ts";
import { hasStatus, KubeError } from "./cluster.ts";
import { openChannels, type PodCall, routeOf } from "./pod-channels.ts";

const SPDY = "SPDY/3.1";
const PORT_FORWARD = "portforward.k8s.io";
export const SPDY_IN_WEB_SOCKET = `${SPDY}+${PORT_FORWARD}`;

/** A gateway that knows only WebSockets may leave another upgrade unanswered. */
const BARE_MS = 3000;

/** The clients that were refused a bare connection and then given a WebSocket. */
const needWebSocket = new WeakSet<KubeClient>();

/**
 * A byte stream on which a pod's runtime speaks SPDY. The bare connection is tried first: every API server has it, and
 * only copies its bytes. Resolves to nothing where that is refused and the API server is too old for the other way.
 */
export async function openSpdyCarrier(client: KubeClient, call: PodCall): Promise<Duplex | undefined> {
  const skipsBare = needWebSocket.has(client) || process.env.KUBECTL_PORT_FORWARD_WEBSOCKETS === "true";
  let bareFailure: unknown;
  try {
    if (!skipsBare) return await openBare(client, call);
  } catch (error) {
    if (call.signal?.aborted || hasStatus(error, 401)) throw error;
    bareFailure = error;
  }
  try {
    const socket = await openChannels(client, call, SPDY_IN_WEB_SOCKET);
    if (bareFailure instanceof KubeError && bareFailure.status > 0) needWebSocket.add(client);
    return new WebSocketStream(socket);
  } catch (error) {
    if (hasStatus(error, 400)) return undefined;
    // The right that the first way needs is the only one that a user has to ask for.
    throw hasStatus(error, 403) && hasStatus(bareFailure, 403) ? bareFailure : error;
  }
}

async function openBare(client: KubeClient, call: PodCall): Promise<Duplex> {
  const { path, access } = routeOf(call, "create");
  // A credential plugin may take its time, and that is not the gateway's silence.
  await unlessAborted(client.exportCredential(), call.signal);
  const late = new AbortController();
  const timer = setTimeout(() => late.abort(), BARE_MS);
  const signal = AbortSignal.any(call.signal ? [call.signal, late.signal] : [late.signal]);
  const headers = { upgrade: SPDY, "x-stream-protocol-version": PORT_FORWARD };
  return client.upgrade(path, headers, { access, signal }).finally(() => clearTimeout(timer));
}
