import type { RoutedRequest } from "../routing/request.ts";
import type { RequestDestination, RouteTarget } from "./dispatcher.ts";
import { MAX_OVERRIDE_BODY_BYTES } from "./limits.ts";

// What watches a port's requests, or gets the first try at them, whichever protocol they come in.

export type MessageSide = "request" | "answer";

/** Names as they were sent and their values in turn, one character a byte. There are no pseudo-headers. */
export type RawHeaders = string[];

export interface ObservedRequestHead {
  protocol: "HTTP/1.0" | "HTTP/1.1" | "HTTP/2";
  method: string;
  target: string;
  headers: RawHeaders;
  hasBody: boolean;
}

export interface ObservedResponseHead {
  status: number;
  reason: string;
  headers: RawHeaders;
  hasBody: boolean;
}

/** Hears of one request and its final answer. It cannot hold them up, and must copy the bytes that it keeps. */
export interface ExchangeObserver {
  request(head: ObservedRequestHead): void;
  response(head: ObservedResponseHead, by: RequestDestination | "devtunnel"): void;
  /** Without chunk framing. */
  body(side: MessageSide, bytes: Buffer): void;
  end(side: MessageSide, trailers: RawHeaders): void;
  /** Comes last, perhaps more than once. A side that has not ended never will. */
  close(): void;
}

export type OverrideOutcome = "answered" | "declined" | "failed" | "tooLarge";

/** A local server that gets a request first, and may leave it to its usual destination. */
export interface OverrideTarget extends RouteTarget {
  /** Memory that all overrides share for the bodies that they hold. */
  readonly bufferBudget: { bytes: number };
  accepts(status: number, headers: RawHeaders): boolean;
  onOutcome(outcome: OverrideOutcome): void;
}

export interface RequestTaps {
  observer?: ExchangeObserver | undefined;
  override?: OverrideTarget | undefined;
}

export interface PortTaps {
  readonly overrides: readonly RouteTarget[];
  /** `route` is where the request goes without an override. */
  tap(request: RoutedRequest, route: RequestDestination, clientAddress: string): RequestTaps;
}

/** The first value of the field with this lower-case name. */
export function rawHeaderValue(fields: readonly string[], name: string): string | undefined {
  for (let index = 0; index < fields.length; index += 2) {
    if (fields[index]?.toLowerCase() === name) return fields[index + 1];
  }
  return undefined;
}

export function toHeaderPairs(fields: readonly string[]): [name: string, value: string][] {
  return fields.flatMap((name, index): [string, string][] => (index % 2 ? [] : [[name, fields[index + 1] ?? ""]]));
}

/** About what a buffer takes besides its bytes, so that a body in tiny pieces cannot take much more than it may. */
const CHUNK_OVERHEAD_BYTES = 200;

/** An override's try at one request. It holds the body that has gone by, for a second try. */
export class OverrideAttempt {
  readonly override: OverrideTarget;
  #chunks: Buffer[] = [];
  #bytes = 0;
  #cost = 0;

  private constructor(override: OverrideTarget) {
    this.override = override;
  }

  /** Nothing for a body that is known to be too large to hold. */
  static begin(override: OverrideTarget | undefined, declaredBytes: number): OverrideAttempt | undefined {
    if (!override) return undefined;
    override.onMatch();
    if (!(declaredBytes > MAX_OVERRIDE_BODY_BYTES)) return new OverrideAttempt(override);
    override.onOutcome("tooLarge");
    return undefined;
  }

  /** Keeps the bytes in any case. False means that no more fit, so the trial must end now. */
  buffer(bytes: Buffer): boolean {
    this.#chunks.push(Buffer.from(bytes));
    this.#bytes += bytes.length;
    this.#cost += bytes.length + CHUNK_OVERHEAD_BYTES;
    this.override.bufferBudget.bytes -= bytes.length + CHUNK_OVERHEAD_BYTES;
    return this.#bytes <= MAX_OVERRIDE_BODY_BYTES && this.override.bufferBudget.bytes >= 0;
  }

  /** Returns what was held. There is no outcome if the caller has gone. */
  end(outcome?: OverrideOutcome): Buffer[] {
    if (outcome) this.override.onOutcome(outcome);
    this.override.bufferBudget.bytes += this.#cost;
    this.#cost = 0;
    return this.#chunks.splice(0);
  }
}
