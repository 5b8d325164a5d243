import type { RequestDestination } from "../../shared/net/http/dispatcher.ts";
import type {
  ExchangeObserver,
  MessageSide,
  ObservedRequestHead,
  ObservedResponseHead,
  RawHeaders,
} from "../../shared/net/http/taps.ts";
import type { RequestEvent, ResponseEvent } from "../../shared/protocol/traffic/tap-stream.ts";
import type { TapStreamWriter } from "./tap-stream.ts";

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
