// The router's hooks for taps, in every HTTP version. An observer watches a request and its response. An override gets
// the first try at a request, and may leave it to its usual destination.

import type { RoutedRequest } from "../routing/request.ts";
import type { RequestDestination, RouteTarget } from "./destination.ts";
import { MAX_OVERRIDE_BODY_BYTES } from "./limits.ts";

/** Which message of an exchange is meant. The tap protocol sends these values, and calls the response "answer". */
export type MessageSide = "request" | "answer";

/**
 * Names, in the case in which they were sent, alternate with their values. All are Latin-1, and none is a
 * pseudo-header.
 */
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

/** Observes one request and its final response. It cannot delay them, and it must copy any bytes that it keeps. */
export interface ExchangeObserver {
  request(head: ObservedRequestHead): void;
  response(head: ObservedResponseHead, responder: RequestDestination | "devtunnel"): void;
  /** Receives a piece of a body, without chunk framing. */
  body(side: MessageSide, bytes: Buffer): void;
  end(side: MessageSide, trailers: RawHeaders): void;
  /** Is called last, and possibly more than once. A side that has not ended by then never will. */
  close(): void;
}

export type OverrideOutcome = "answered" | "declined" | "failed" | "tooLarge";

/** A local server that gets a request first, and may leave it to its usual destination. */
export interface OverrideTarget extends RouteTarget {
  /** The memory that remains for buffering request bodies. All overrides share it. */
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

/** Returns the first value of a header. `name` must be in lower case. */
export function rawHeaderValue(headers: readonly string[], name: string): string | undefined {
  for (let index = 0; index < headers.length; index += 2) {
    if (headers[index]?.toLowerCase() === name) return headers[index + 1];
  }
  return undefined;
}

export function toHeaderPairs(headers: readonly string[]): [name: string, value: string][] {
  return headers.flatMap((name, index): [string, string][] => (index % 2 ? [] : [[name, headers[index + 1] ?? ""]]));
}

/** Roughly what a Buffer costs beyond its bytes. Counting it stops a body in tiny chunks from exceeding the budget. */
const CHUNK_OVERHEAD_BYTES = 200;

/** An override's attempt at one request. It buffers the body, so that the request can be resent if it is declined. */
export class OverrideAttempt {
  readonly override: OverrideTarget;
  #chunks: Buffer[] = [];
  #bytes = 0;
  #cost = 0;

  private constructor(override: OverrideTarget) {
    this.override = override;
  }

  /** Returns undefined if there is no override, or if the declared length of the body is too large to buffer. */
  static begin(override: OverrideTarget | undefined, declaredBytes: number): OverrideAttempt | undefined {
    if (!override) return undefined;
    override.onMatch();
    if (!(declaredBytes > MAX_OVERRIDE_BODY_BYTES)) return new OverrideAttempt(override);
    override.onOutcome("tooLarge");
    return undefined;
  }

  /** Always keeps the bytes. Returns false if a limit is now exceeded, and the attempt must then be ended. */
  buffer(bytes: Buffer): boolean {
    this.#chunks.push(Buffer.from(bytes));
    this.#bytes += bytes.length;
    this.#cost += bytes.length + CHUNK_OVERHEAD_BYTES;
    this.override.bufferBudget.bytes -= bytes.length + CHUNK_OVERHEAD_BYTES;
    return this.#bytes <= MAX_OVERRIDE_BODY_BYTES && this.override.bufferBudget.bytes >= 0;
  }

  /** Returns the buffered body and frees its share of the budget. Pass no outcome if the caller has disconnected. */
  end(outcome?: OverrideOutcome): Buffer[] {
    if (outcome) this.override.onOutcome(outcome);
    this.override.bufferBudget.bytes += this.#cost;
    this.#cost = 0;
    return this.#chunks.splice(0);
  }
}
