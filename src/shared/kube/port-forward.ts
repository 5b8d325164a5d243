import type { Duplex } from "node:stream";
import { ChannelForwardStream } from "./port-forward/channel-stream.ts";
import type { KubeClient } from "./client/client.ts";
import { hasStatus, KubeError } from "./cluster.ts";
import { openPodWebSocket, type PodSubresourceRequest } from "./pod-subresource.ts";
import { openSpdyTransport } from "./port-forward/port-forward.ts";
import { SpdySession } from "./port-forward/spdy-session.ts";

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
