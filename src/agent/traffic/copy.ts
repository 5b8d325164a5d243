import type { Destination } from "../../shared/net/http/dispatcher.ts";
import type { Fields, Observer, SeenAnswer, SeenRequest, Side } from "../../shared/net/http/taps.ts";
import type { AnswerEvent, RequestEvent } from "../../shared/protocol/traffic/tap-events.ts";
import type { Feed } from "./feed.ts";

/** What one tap wants of one request. */
export interface CopyPlan {
  origin: Omit<RequestEvent, keyof SeenRequest | "type" | "at">;
  bodies: readonly Side[];
  /** The headers and trailers that may leave the cluster. */
  fields(all: Fields, side: Side): Fields;
  answerer(by: Destination | "devtunnel"): Pick<AnswerEvent, "by" | "holder" | "to">;
  /** Called once, as soon as the copy lacks something. */
  spoiled(): void;
}

const LARGE_BYTES = 256 << 10;

/** Writes one request and its answer to a feed, as far as that has room. */
export class Copy implements Observer {
  readonly #feed: Feed;
  readonly #plan: CopyPlan;
  readonly #number: number;
  readonly #start = performance.now();
  readonly #bytes = { request: 0, answer: 0 };
  readonly #cut = { request: false, answer: false };
  #closed = false;

  constructor(feed: Feed, plan: CopyPlan) {
    this.#feed = feed;
    this.#plan = plan;
    this.#number = feed.nextRequest();
  }

  request(head: SeenRequest): void {
    const headers = this.#plan.fields(head.headers, "request");
    this.#feed.event(this.#number, { type: "request", at: Date.now(), ...this.#plan.origin, ...head, headers });
  }

  answer(head: SeenAnswer, by: Destination | "devtunnel"): void {
    if (this.#closed) return;
    const wanted = this.#plan.fields(head.headers, "answer");
    const fits = wanted.length === 0 || this.#feed.hasRoom();
    const shown = fits ? { ...head, headers: wanted } : { ...head, reason: "", headers: [] };
    this.#feed.event(this.#number, { type: "answer", ms: this.#ms(), ...shown, ...this.#plan.answerer(by) });
    if (!fits) this.#cutOff("answer");
  }

  body(side: Side, bytes: Buffer): void {
    if (this.#closed || this.#cut[side] || !this.#plan.bodies.includes(side)) return;
    this.#bytes[side] += bytes.length;
    if (this.#feed.hasRoom({ large: this.#bytes[side] > LARGE_BYTES })) this.#feed.body(this.#number, side, bytes);
    else this.#cutOff(side);
  }

  end(side: Side, all: Fields): void {
    if (this.#closed) return;
    const wanted = this.#plan.fields(all, side);
    const fits = wanted.length === 0 || this.#feed.hasRoom();
    if (!fits) this.#cutOff(side);
    this.#feed.event(this.#number, { type: "end", side, trailers: fits ? wanted : [] });
  }

  close(): void {
    if (!this.#closed) this.#feed.event(this.#number, { type: "close", ms: this.#ms() });
    this.#closed = true;
  }

  #cutOff(side: Side): void {
    if (this.#cut[side]) return;
    if (!this.#cut.request && !this.#cut.answer) this.#plan.spoiled();
    this.#cut[side] = true;
    this.#feed.event(this.#number, { type: "cut", side });
  }

  #ms(): number {
    return Math.round((performance.now() - this.#start) * 100) / 100;
  }
}

/** One observer that stands for several. */
export function together(observers: Observer[]): Observer | undefined {
  if (observers.length < 2) return observers[0];
  const each = (tell: (observer: Observer) => void): void => observers.forEach(tell);
  return {
    request: (head) => each((observer) => observer.request(head)),
    answer: (head, by) => each((observer) => observer.answer(head, by)),
    body: (side, bytes) => each((observer) => observer.body(side, bytes)),
    end: (side, trailers) => each((observer) => observer.end(side, trailers)),
    close: () => each((observer) => observer.close()),
  };
}
