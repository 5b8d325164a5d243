import { connect, constants } from "node:http2";
import type { Socket } from "node:net";
import type { Readable } from "node:stream";
import { encodeHead } from "../../../shared/net/content/wire-text.ts";
import { toHeaderPairs } from "../../../shared/net/http/taps.ts";
import { groupHeaders, type HeaderPair } from "../../../shared/net/http/headers.ts";
import { resetStream } from "../../../shared/net/splice.ts";
import type { RequestEvent } from "../../../shared/protocol/traffic/tap-stream.ts";

/** Tells a local server that its answer goes nowhere, so that it may leave out side effects. */
const MIRROR_HEADER = "devtunnel-mirror";

/** A request that is to be sent on a connection of its own. */
interface OutgoingCopy {
  head: RequestEvent;
  /** For HTTP/1 with its chunk framing. It ends only if the request is whole. */
  body: Readable;
  trailers(): HeaderPair[];
  /** Breaks the request off, so that the server cannot take it for whole. */
  signal: AbortSignal;
}

const CONNECTION_HEADERS = /^(?:connection|keep-alive|upgrade|http2-settings|expect)$/i;

/** Resolves when the connection is over, to whether the server answered. The answer is discarded. */
export function sendCopy(socket: Socket, parcel: OutgoingCopy): Promise<boolean> {
  return parcel.head.protocol === "HTTP/2" ? sendHttp2(socket, parcel) : sendHttp1(socket, parcel);
}

function sendHttp1(socket: Socket, { head, body, signal }: OutgoingCopy): Promise<boolean> {
  const kept = toHeaderPairs(head.headers).filter(([name]) => !CONNECTION_HEADERS.test(name));
  const fields: HeaderPair[] = [...kept, [MIRROR_HEADER, "true"], ["Connection", "close"]];
  socket.write(encodeHead(`${head.method} ${head.target} ${head.protocol}`, fields));
  body.pipe(socket, { end: false });
  signal.addEventListener("abort", () => resetStream(socket));
  socket.once("end", () => socket.destroy()).resume();
  return new Promise((resolve) => socket.once("close", () => resolve(socket.bytesRead > 0)));
}

function sendHttp2(socket: Socket, { head, body, trailers, signal }: OutgoingCopy): Promise<boolean> {
  const { host, ...others } = groupHeaders(toHeaderPairs(head.headers));
  const pseudo = { ":method": head.method, ":path": head.target, ...(host && { ":authority": host }) };
  const session = connect("http://localhost", { createConnection: () => socket }).on("error", () => {});
  let answered = false;
  const closed = new Promise<boolean>((resolve) => session.once("close", () => resolve(answered)));
  // Node ends a stream before it resets it. Waiting for trailers keeps that end from going out.
  const options = { endStream: !head.hasBody, waitForTrailers: head.hasBody };
  const stream = session.request({ ...pseudo, ...others, [MIRROR_HEADER]: "true" }, options);
  stream.on("error", () => {}).once("close", () => session.destroy());
  stream.once("response", () => {
    answered = true;
  });
  stream.once("wantTrailers", () => {
    try {
      if (body.readableEnded && !stream.closed) stream.sendTrailers(groupHeaders(trailers()));
    } catch {
      stream.close(constants.NGHTTP2_CANCEL);
    }
  });
  signal.addEventListener("abort", () => {
    stream.close(constants.NGHTTP2_CANCEL);
    setImmediate(() => session.destroy(undefined, constants.NGHTTP2_CANCEL));
  });
  if (head.hasBody) body.pipe(stream);
  stream.resume();
  return closed;
}
