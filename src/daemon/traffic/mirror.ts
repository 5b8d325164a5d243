import { connect, constants } from "node:http2";
import type { Socket } from "node:net";
import { PassThrough, type Readable } from "node:stream";
import { encodeChunk, encodeHead, encodeLastChunk, isChunked } from "../../shared/net/content/wire-format.ts";
import { groupHeaders, type HeaderPair } from "../../shared/net/http/headers.ts";
import { toHeaderPairs } from "../../shared/net/http/taps.ts";
import { resetStream } from "../../shared/net/splice.ts";
import type { RequestEvent } from "../../shared/protocol/traffic/tap-stream.ts";
import { ignoreError, logIgnored } from "../../shared/util/debug-log.ts";
import { messageOf } from "../../shared/util/errors.ts";
import type { FollowUpEvent, RequestListener, TapConsumer } from "./tap-stream.ts";

export const MAX_OPEN_COPIES = 256;
/** The most body bytes that may wait for a local server that reads slowly. */
const MAX_BACKLOG_BYTES = 16 << 20;
/** How long the local server may keep working on a copy after the real request has ended. */
const GRACE_MS = 60_000;

/** Sends copies of a tap's requests to a local server. It never waits for that server, and drops what does not fit. */
export class Mirror implements TapConsumer {
  /** How many copies reached the daemon but did not reach the local server in full. */
  dropped = 0;
  /** Why the latest copy was dropped. */
  lastDrop: string | undefined;
  readonly #dial: () => Promise<Socket>;
  readonly #open = new Set<MirroredRequest>();

  constructor(dial: () => Promise<Socket>) {
    this.#dial = dial;
  }

  onRequest(head: RequestEvent): RequestListener | undefined {
    if (this.#open.size >= MAX_OPEN_COPIES) {
      this.#drop(`The local server has ${MAX_OPEN_COPIES} copies without a response.`);
      return undefined;
    }
    const copy = new MirroredRequest(head, () => this.#hasCapacity());
    this.#open.add(copy);
    void copy.send(this.#dial).then((reason) => {
      this.#open.delete(copy);
      if (reason) this.#drop(reason);
    });
    return copy;
  }

  async close(): Promise<void> {
    for (const copy of this.#open) copy.abort(undefined);
  }

  #hasCapacity(): boolean {
    let backlog = 0;
    for (const copy of this.#open) backlog += copy.backlog;
    return backlog < MAX_BACKLOG_BYTES;
  }

  #drop(reason: string): void {
    this.dropped++;
    this.lastDrop = reason;
  }
}

class MirroredRequest implements RequestListener {
  readonly #head: RequestEvent;
  readonly #hasCapacity: () => boolean;
  readonly #chunked: boolean;
  readonly #body = new PassThrough();
  readonly #aborted = new AbortController();
  #trailers: HeaderPair[] = [];
  #dropReason: string | undefined;
  #graceTimer: NodeJS.Timeout | undefined;

  constructor(head: RequestEvent, hasCapacity: () => boolean) {
    this.#head = head;
    this.#hasCapacity = hasCapacity;
    this.#chunked = head.protocol !== "HTTP/2" && isChunked(toHeaderPairs(head.headers));
  }

  get backlog(): number {
    return this.#body.writableLength;
  }

  /** Sends the copy. Resolves when it has ended, to the reason if it counts as dropped. */
  async send(dial: () => Promise<Socket>): Promise<string | undefined> {
    const { signal } = this.#aborted;
    let socket: Socket | undefined;
    try {
      socket = await dial();
      if (signal.aborted) return this.#dropReason;
      const copy = { head: this.#head, body: this.#body, trailers: () => this.#trailers, signal };
      const responded = await sendCopy(socket, copy);
      return signal.aborted || responded
        ? this.#dropReason
        : `The local server did not respond in ${this.#head.protocol}.`;
    } catch (error) {
      return signal.aborted ? this.#dropReason : messageOf(error);
    } finally {
      clearTimeout(this.#graceTimer);
      this.#body.destroy();
      socket?.destroy();
    }
  }

  on(event: FollowUpEvent): void {
    if (event.type === "close") this.abandon();
    else if (event.type === "answer" || event.side === "answer" || !this.#body.writable) return;
    // The agent has already counted a truncated copy as dropped, so no reason is given here.
    else if (event.type === "cut") this.abort(undefined);
    else if (event.type === "end") this.#end(toHeaderPairs(event.trailers));
    else if (this.#hasCapacity()) this.#body.write(this.#chunked ? encodeChunk(event.bytes) : Buffer.from(event.bytes));
    else this.abort("The local server reads too slowly.");
  }

  abandon(): void {
    if (this.#body.destroyed) return;
    if (!this.#body.writableEnded) this.abort("The original request was aborted.");
    else {
      const end = (): void => this.abort(this.backlog > 0 ? "The local server reads too slowly." : undefined);
      this.#graceTimer = setTimeout(end, GRACE_MS).unref();
    }
  }

  abort(reason: string | undefined): void {
    if (this.#aborted.signal.aborted) return;
    this.#dropReason = reason;
    this.#body.destroy();
    this.#aborted.abort();
  }

  #end(trailers: HeaderPair[]): void {
    this.#trailers = trailers;
    this.#body.end(this.#chunked ? encodeLastChunk(trailers) : undefined);
  }
}

/** Tells a local server that its response will be discarded, so that it can skip side effects. */
const MIRROR_HEADER = "devtunnel-mirror";

/** A mirrored request. Each is sent on its own connection. */
interface OutgoingCopy {
  head: RequestEvent;
  /** For HTTP/1, the body includes its chunk framing. The stream ends only if the request is complete. */
  body: Readable;
  trailers(): HeaderPair[];
  /** Aborts the request in a way that the server cannot mistake for a complete one. */
  signal: AbortSignal;
}

const CONNECTION_HEADERS = /^(?:connection|keep-alive|upgrade|http2-settings|expect)$/i;

/** Resolves when the connection has closed, to whether the server responded. The response is discarded. */
function sendCopy(socket: Socket, copy: OutgoingCopy): Promise<boolean> {
  return copy.head.protocol === "HTTP/2" ? sendHttp2(socket, copy) : sendHttp1(socket, copy);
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
  const session = connect("http://localhost", { createConnection: () => socket }).on(
    "error",
    ignoreError("connecting to a mirror's local server"),
  );
  let responded = false;
  const closed = new Promise<boolean>((resolve) => session.once("close", () => resolve(responded)));
  // Node ends a stream before it resets it, which would make an aborted body look complete. Waiting for trailers keeps
  // that end from being sent.
  const options = { endStream: !head.hasBody, waitForTrailers: head.hasBody };
  const stream = session.request({ ...pseudo, ...others, [MIRROR_HEADER]: "true" }, options);
  stream.on("error", ignoreError("sending a mirrored request")).once("close", () => session.destroy());
  stream.once("response", () => {
    responded = true;
  });
  stream.once("wantTrailers", () => {
    try {
      if (body.readableEnded && !stream.closed) stream.sendTrailers(groupHeaders(trailers()));
    } catch (error) {
      logIgnored("sending the trailers of a mirrored request", error);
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
