import type { RoutedRequest } from "../routing/request.ts";
import type { Destination, RouteTarget } from "./dispatcher.ts";

// What watches a port's requests, or gets the first try at them, whichever protocol they come in.

export type Side = "request" | "answer";

/** Names as they were sent and their values in turn, one character a byte. There are no pseudo-headers. */
export type Fields = string[];

export interface SeenRequest {
  protocol: "HTTP/1.0" | "HTTP/1.1" | "HTTP/2";
  method: string;
  target: string;
  headers: Fields;
  hasBody: boolean;
}

export interface SeenAnswer {
  status: number;
  reason: string;
  headers: Fields;
  hasBody: boolean;
}

/** Hears of one request and its final answer. It cannot hold them up, and must copy the bytes that it keeps. */
export interface Observer {
  request(head: SeenRequest): void;
  answer(head: SeenAnswer, by: Destination | "devtunnel"): void;
  /** Without chunk framing. */
  body(side: Side, bytes: Buffer): void;
  end(side: Side, trailers: Fields): void;
  /** Comes last, perhaps more than once. A side that has not ended never will. */
  close(): void;
}

export type Outcome = "answered" | "declined" | "failed" | "tooLarge";

/** A local server that gets a request first, and may leave it to its usual destination. */
export interface Override extends RouteTarget {
  /** Memory that all overrides share for the bodies that they hold. */
  readonly room: { bytes: number };
  accepts(status: number, headers: Fields): boolean;
  tried(outcome: Outcome): void;
}

export interface Tapping {
  observer?: Observer | undefined;
  override?: Override | undefined;
}

export interface PortTaps {
  readonly overrides: readonly RouteTarget[];
  /** `route` is where the request goes without an override. */
  tap(request: RoutedRequest, route: Destination, clientAddress: string): Tapping;
}

/** The first value of the field with this lower-case name. */
export function fieldValue(fields: readonly string[], name: string): string | undefined {
  for (let index = 0; index < fields.length; index += 2) {
    if (fields[index]?.toLowerCase() === name) return fields[index + 1];
  }
  return undefined;
}

export function pairsOf(fields: readonly string[]): [name: string, value: string][] {
  return fields.flatMap((name, index): [string, string][] => (index % 2 ? [] : [[name, fields[index + 1] ?? ""]]));
}
