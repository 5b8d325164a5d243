// Writes copies of requests and responses to a tap's stream, in the format of shared/protocol/traffic/tap-stream.ts.
// The real request never waits for the laptop: when the backlog is full, the copy is truncated or dropped.
import type { Duplex } from "node:stream";
import type { RequestDestination } from "../../shared/net/http/destination.ts";
import type {
  ExchangeObserver,
  MessageSide,
  ObservedRequestHead,
  ObservedResponseHead,
  RawHeaders,
} from "../../shared/net/http/taps.ts";
import type { Mux } from "../../shared/net/multiplexer/multiplexer.ts";
import {
  type JsonStreamEvent,
  type RequestEvent,
  type ResponseEvent,
  TapFrameType,
  tapFrameHeader,
} from "../../shared/protocol/traffic/tap-stream.ts";
import { writeStreamHeader } from "../../shared/protocol/tunnel/stream-header.ts";

/** The most bytes of one tap that may wait for its laptop to read them. */
const MAX_BACKLOG_BYTES = 16 << 20;
/** A large body is truncated when only this much of the backlog is free, which leaves room for small requests. */
const RESERVE_BYTES = 2 << 20;
const BLOCK_BYTES = 64 << 10;
/** How long a laptop has to read the backlog after its tap has ended. */
const LINGER_MS = 10_000;

/**
 * One tap's stream of events to a laptop. Writing never blocks, so callers check `hasCapacity` first and leave out what
 * does not fit.
 */
export class TapStreamWriter {
  readonly #stream: Duplex;
  /** The free bytes of the memory budget that all tap streams share. */
  readonly #budget: { bytes: number };
  /** Frames are packed into blocks, so that many small frames take no more memory than `#backlog` counts. */
  readonly #blocks: Buffer[] = [];
  #block: Buffer | undefined;
  #filled = 0;
  #backlog = 0;
  #dropped = 0;
  #requests = 0;
  #flushing: NodeJS.Immediate | undefined;
  #ended = false;

  constructor(tunnel: Mux, id: string, budget: { bytes: number }) {
    this.#budget = budget;
    this.#stream = tunnel.open();
    writeStreamHeader(this.#stream, { type: "tap", id });
    this.#stream.on("drain", this.#flush).once("close", () => {
      this.#ended = true;
      this.#blocks.length = 0;
      this.#addToBacklog(-this.#backlog);
    });
    this.#stream.resume();
  }

  get isOpen(): boolean {
    return !this.#ended && !this.#stream.destroyed;
  }

  hasCapacity({ large = false } = {}): boolean {
    const free = Math.min(MAX_BACKLOG_BYTES - this.#backlog, this.#budget.bytes);
    return this.isOpen && free > (large ? RESERVE_BYTES : 0);
  }

  nextRequestNumber(): number {
    return ++this.#requests;
  }

  /** Counts a request that was not copied. The count is sent to the laptop once the backlog has room again. */
  drop(): void {
    this.#dropped++;
    this.#flushing ??= setImmediate(this.#flush);
  }

  event(request: number, event: JsonStreamEvent): void {
    this.#frame(TapFrameType.event, request, Buffer.from(JSON.stringify(event)));
  }

  body(request: number, side: "request" | "answer", bytes: Buffer): void {
    this.#frame(TapFrameType[side], request, bytes);
  }

  /** Accepts no more frames, and ends the stream once the backlog has been sent. */
  end(): void {
    if (!this.isOpen) return;
    this.#reportDropped();
    this.#ended = true;
    const linger = setTimeout(() => this.#stream.destroy(), LINGER_MS).unref();
    this.#stream.once("close", () => clearTimeout(linger));
    this.#flush();
  }

  #frame(type: number, request: number, payload: Buffer): void {
    if (!this.isOpen) return;
    this.#append(tapFrameHeader(type, request, payload.length));
    this.#append(payload);
    this.#flushing ??= setImmediate(this.#flush);
  }

  #append(bytes: Buffer): void {
    for (let at = 0; at < bytes.length; ) {
      this.#block ??= Buffer.allocUnsafe(BLOCK_BYTES);
      const copied = bytes.copy(this.#block, this.#filled, at);
      at += copied;
      this.#filled += copied;
      if (this.#filled === this.#block.length) this.#seal(this.#block);
    }
    this.#addToBacklog(bytes.length);
  }

  /** Queues the filled part of the block. The unused part becomes the next block. */
  #seal(block: Buffer): void {
    this.#blocks.push(block.subarray(0, this.#filled));
    this.#block = this.#filled < block.length ? block.subarray(this.#filled) : undefined;
    this.#filled = 0;
  }

  readonly #flush = (): void => {
    this.#flushing = undefined;
    if (this.hasCapacity()) this.#reportDropped();
    while (this.#stream.writable && !this.#stream.writableNeedDrain) {
      if (this.#blocks.length === 0 && this.#block && this.#filled > 0) this.#seal(this.#block);
      const block = this.#blocks.shift();
      if (!block) {
        if (this.#ended) this.#stream.end();
        return;
      }
      this.#addToBacklog(-block.length);
      this.#stream.write(block);
    }
  };

  #reportDropped(): void {
    if (this.#dropped > 0) this.event(0, { type: "dropped", count: this.#dropped });
    this.#dropped = 0;
  }

  #addToBacklog(bytes: number): void {
    this.#backlog += bytes;
    this.#budget.bytes -= bytes;
  }
}

/** Says which parts of one request and its response a tap copies. */
export interface CopyOptions {
  origin: Omit<RequestEvent, keyof ObservedRequestHead | "type" | "at">;
  bodies: readonly MessageSide[];
  /** Returns the headers or trailers that may leave the cluster. */
  filterHeaders(all: RawHeaders, side: MessageSide): RawHeaders;
  describeResponder(by: RequestDestination | "devtunnel"): Pick<ResponseEvent, "by" | "holder" | "to">;
  /** Called at most once, when the first part of the copy is left out. */
  onIncomplete(): void;
}

const LARGE_BODY_BYTES = 256 << 10;

/** Writes one request and its response to a tap's stream, and truncates them if the backlog fills up. */
export class RequestCopier implements ExchangeObserver {
  readonly #writer: TapStreamWriter;
  readonly #options: CopyOptions;
  readonly #number: number;
  readonly #start = performance.now();
  readonly #bytes = { request: 0, answer: 0 };
  readonly #truncated = { request: false, answer: false };
  #closed = false;

  constructor(writer: TapStreamWriter, options: CopyOptions) {
    this.#writer = writer;
    this.#options = options;
    this.#number = writer.nextRequestNumber();
  }

  request(head: ObservedRequestHead): void {
    const headers = this.#options.filterHeaders(head.headers, "request");
    this.#writer.event(this.#number, { type: "request", at: Date.now(), ...this.#options.origin, ...head, headers });
  }

  response(head: ObservedResponseHead, by: RequestDestination | "devtunnel"): void {
    if (this.#closed) return;
    const headers = this.#options.filterHeaders(head.headers, "answer");
    const fits = headers.length === 0 || this.#writer.hasCapacity();
    const copied = fits ? { ...head, headers } : { ...head, reason: "", headers: [] };
    this.#writer.event(this.#number, {
      type: "answer",
      ms: this.#elapsedMs(),
      ...copied,
      ...this.#options.describeResponder(by),
    });
    if (!fits) this.#truncate("answer");
  }

  body(side: MessageSide, bytes: Buffer): void {
    if (this.#closed || this.#truncated[side] || !this.#options.bodies.includes(side)) return;
    this.#bytes[side] += bytes.length;
    if (this.#writer.hasCapacity({ large: this.#bytes[side] > LARGE_BODY_BYTES }))
      this.#writer.body(this.#number, side, bytes);
    else this.#truncate(side);
  }

  end(side: MessageSide, all: RawHeaders): void {
    if (this.#closed) return;
    const trailers = this.#options.filterHeaders(all, side);
    const fits = trailers.length === 0 || this.#writer.hasCapacity();
    if (!fits) this.#truncate(side);
    this.#writer.event(this.#number, { type: "end", side, trailers: fits ? trailers : [] });
  }

  close(): void {
    if (!this.#closed) this.#writer.event(this.#number, { type: "close", ms: this.#elapsedMs() });
    this.#closed = true;
  }

  #truncate(side: MessageSide): void {
    if (this.#truncated[side]) return;
    if (!this.#truncated.request && !this.#truncated.answer) this.#options.onIncomplete();
    this.#truncated[side] = true;
    this.#writer.event(this.#number, { type: "cut", side });
  }

  #elapsedMs(): number {
    return Math.round((performance.now() - this.#start) * 100) / 100;
  }
}

/** Returns one observer that passes each event to all of these, or undefined if there are none. */
export function combineObservers(observers: ExchangeObserver[]): ExchangeObserver | undefined {
  if (observers.length < 2) return observers[0];
  const each = (notify: (observer: ExchangeObserver) => void): void => observers.forEach(notify);
  return {
    request: (head) => each((observer) => observer.request(head)),
    response: (head, by) => each((observer) => observer.response(head, by)),
    body: (side, bytes) => each((observer) => observer.body(side, bytes)),
    end: (side, trailers) => each((observer) => observer.end(side, trailers)),
    close: () => each((observer) => observer.close()),
  };
}
