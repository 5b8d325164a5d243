import { connect, constants } from "node:http2";
import type { Socket } from "node:net";
import { PassThrough, type Readable } from "node:stream";
import { encodeChunk, encodeHead, encodeLastChunk, isChunked } from "../../shared/net/content/wire-format.ts";
import { groupHeaders, type HeaderPair } from "../../shared/net/http/headers.ts";
import { toHeaderPairs } from "../../shared/net/http/taps.ts";
import { resetStream } from "../../shared/net/splice.ts";
import type { RequestEvent } from "../../shared/protocol/traffic/tap-stream.ts";
import { messageOf } from "../../shared/util/errors.ts";
import type { FollowUpEvent, RequestListener, TapConsumer } from "./tap-stream.ts";

export const MAX_OPEN_COPIES = 256;
/** The most that waits for a local server that reads slowly. */
const MAX_BACKLOG_BYTES = 16 << 20;
/** How long the local server may go on with a copy after the real request is over. */
const GRACE_MS = 60_000;

/** Sends a local server copies of a tap's requests. It never waits for that server: what does not fit is dropped. */
export class Mirror implements TapConsumer {
  /** Copies that got this far, and did not reach the server whole. */
  dropped = 0;
  /** Why the latest of them did not. */
  lastDrop: string | undefined;
  readonly #dial: () => Promise<Socket>;
  readonly #open = new Set<MirroredRequest>();

  constructor(dial: () => Promise<Socket>) {
    this.#dial = dial;
  }

  onRequest(head: RequestEvent): RequestListener | undefined {
    if (this.#open.size >= MAX_OPEN_COPIES) {
      this.#drop(`The local server has ${MAX_OPEN_COPIES} copies unanswered.`);
      return undefined;
    }
    const copy = new MirroredRequest(head, () => this.#hasCapacity());
    this.#open.add(copy);
    void copy.send(this.#dial).then((why) => {
      this.#open.delete(copy);
      if (why) this.#drop(why);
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

  #drop(why: string): void {
    this.dropped++;
    this.lastDrop = why;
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

  constructor(head: RequestEvent, hasRoom: () => boolean) {
    this.#head = head;
    this.#hasCapacity = hasRoom;
    this.#chunked = head.protocol !== "HTTP/2" && isChunked(toHeaderPairs(head.headers));
  }

  get backlog(): number {
    return this.#body.writableLength;
  }

  /** Resolves when it is over, to why it counts as dropped if it does. */
  async send(dial: () => Promise<Socket>): Promise<string | undefined> {
    const { signal } = this.#aborted;
    let socket: Socket | undefined;
    try {
      socket = await dial();
      if (signal.aborted) return this.#dropReason;
      const parcel = { head: this.#head, body: this.#body, trailers: () => this.#trailers, signal };
      const answered = await sendCopy(socket, parcel);
      return signal.aborted || answered
        ? this.#dropReason
        : `The local server did not answer in ${this.#head.protocol}.`;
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
    // The agent has counted it.
    else if (event.type === "cut") this.abort(undefined);
    else if (event.type === "end") this.#end(toHeaderPairs(event.trailers));
    else if (this.#hasCapacity()) this.#body.write(this.#chunked ? encodeChunk(event.bytes) : Buffer.from(event.bytes));
    else this.abort("The local server reads too slowly.");
  }

  abandon(): void {
    if (this.#body.destroyed) return;
    if (!this.#body.writableEnded) this.abort("The request itself was broken off.");
    else {
      const end = (): void => this.abort(this.backlog > 0 ? "The local server reads too slowly." : undefined);
      this.#graceTimer = setTimeout(end, GRACE_MS).unref();
    }
  }

  abort(why: string | undefined): void {
    if (this.#aborted.signal.aborted) return;
    this.#dropReason = why;
    this.#body.destroy();
    this.#aborted.abort();
  }

  #end(trailers: HeaderPair[]): void {
    this.#trailers = trailers;
    this.#body.end(this.#chunked ? encodeLastChunk(trailers) : undefined);
  }
}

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
