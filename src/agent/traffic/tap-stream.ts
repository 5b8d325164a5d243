import type { Duplex } from "node:stream";
import type { RequestDestination } from "../../shared/net/http/dispatcher.ts";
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

/** The most that waits for one tap's laptop. */
const MAX_BACKLOG_BYTES = 16 << 20;
/** Large bodies are cut this much sooner, so that one of them does not cost the small requests beside it. */
const RESERVE_BYTES = 2 << 20;
const BLOCK_BYTES = 64 << 10;
/** How long a laptop has to take the rest, once its tap has ended. */
const LINGER_MS = 10_000;

/** One stream of events to a laptop. Writing never waits: a writer asks for room first, and leaves out what has none. */
export class TapStreamWriter {
  readonly #stream: Duplex;
  /** Memory that all feeds share. */
  readonly #budget: { bytes: number };
  /** Frames are packed into blocks, so that a backlog of small ones takes no more memory than it counts. */
  readonly #blocks: Buffer[] = [];
  #block: Buffer | undefined;
  #filled = 0;
  #backlog = 0;
  #dropped = 0;
  #requests = 0;
  #flushing: NodeJS.Immediate | undefined;
  #ended = false;

  constructor(tunnel: Mux, id: string, room: { bytes: number }) {
    this.#budget = room;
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

  /** Notes a request that was left out. The laptop hears of it once there is room again. */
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

  /** The backlog still goes out. */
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

  /** What is left of the block becomes the next one. */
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

/** What one tap wants of one request. */
export interface CopyOptions {
  origin: Omit<RequestEvent, keyof ObservedRequestHead | "type" | "at">;
  bodies: readonly MessageSide[];
  /** The headers and trailers that may leave the cluster. */
  filterHeaders(all: RawHeaders, side: MessageSide): RawHeaders;
  describeResponder(by: RequestDestination | "devtunnel"): Pick<ResponseEvent, "by" | "holder" | "to">;
  /** Called once, as soon as the copy lacks something. */
  onIncomplete(): void;
}

const LARGE_BODY_BYTES = 256 << 10;

/** Writes one request and its answer to a feed, as far as that has room. */
export class RequestCopier implements ExchangeObserver {
  readonly #writer: TapStreamWriter;
  readonly #options: CopyOptions;
  readonly #number: number;
  readonly #start = performance.now();
  readonly #bytes = { request: 0, answer: 0 };
  readonly #cut = { request: false, answer: false };
  #closed = false;

  constructor(feed: TapStreamWriter, plan: CopyOptions) {
    this.#writer = feed;
    this.#options = plan;
    this.#number = feed.nextRequestNumber();
  }

  request(head: ObservedRequestHead): void {
    const headers = this.#options.filterHeaders(head.headers, "request");
    this.#writer.event(this.#number, { type: "request", at: Date.now(), ...this.#options.origin, ...head, headers });
  }

  response(head: ObservedResponseHead, by: RequestDestination | "devtunnel"): void {
    if (this.#closed) return;
    const wanted = this.#options.filterHeaders(head.headers, "answer");
    const fits = wanted.length === 0 || this.#writer.hasCapacity();
    const shown = fits ? { ...head, headers: wanted } : { ...head, reason: "", headers: [] };
    this.#writer.event(this.#number, {
      type: "answer",
      ms: this.#elapsedMs(),
      ...shown,
      ...this.#options.describeResponder(by),
    });
    if (!fits) this.#truncate("answer");
  }

  body(side: MessageSide, bytes: Buffer): void {
    if (this.#closed || this.#cut[side] || !this.#options.bodies.includes(side)) return;
    this.#bytes[side] += bytes.length;
    if (this.#writer.hasCapacity({ large: this.#bytes[side] > LARGE_BODY_BYTES }))
      this.#writer.body(this.#number, side, bytes);
    else this.#truncate(side);
  }

  end(side: MessageSide, all: RawHeaders): void {
    if (this.#closed) return;
    const wanted = this.#options.filterHeaders(all, side);
    const fits = wanted.length === 0 || this.#writer.hasCapacity();
    if (!fits) this.#truncate(side);
    this.#writer.event(this.#number, { type: "end", side, trailers: fits ? wanted : [] });
  }

  close(): void {
    if (!this.#closed) this.#writer.event(this.#number, { type: "close", ms: this.#elapsedMs() });
    this.#closed = true;
  }

  #truncate(side: MessageSide): void {
    if (this.#cut[side]) return;
    if (!this.#cut.request && !this.#cut.answer) this.#options.onIncomplete();
    this.#cut[side] = true;
    this.#writer.event(this.#number, { type: "cut", side });
  }

  #elapsedMs(): number {
    return Math.round((performance.now() - this.#start) * 100) / 100;
  }
}

/** One observer that stands for several. */
export function combineObservers(observers: ExchangeObserver[]): ExchangeObserver | undefined {
  if (observers.length < 2) return observers[0];
  const each = (tell: (observer: ExchangeObserver) => void): void => observers.forEach(tell);
  return {
    request: (head) => each((observer) => observer.request(head)),
    response: (head, by) => each((observer) => observer.response(head, by)),
    body: (side, bytes) => each((observer) => observer.body(side, bytes)),
    end: (side, trailers) => each((observer) => observer.end(side, trailers)),
    close: () => each((observer) => observer.close()),
  };
}
