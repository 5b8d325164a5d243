import type { Duplex } from "node:stream";
import { codeOf } from "../../util/errors.ts";
import type { RouteRule } from "../routing/rule.ts";

/** A route as the router sees it: the rule that selects its requests, and the way to reach its server. */
export interface RouteTarget {
  rule: RouteRule;
  /** Other routing keys that also select this route. */
  aliases?: readonly string[];
  /** What error responses call this target. The default is "The local server". */
  subject?: string | undefined;
  /**
   * Opens a stream to the developer's local server. If it rejects with the code `laptop-gone`, the request goes to the
   * Service's pods instead.
   */
  connect(): Promise<Duplex>;
  onMatch(): void;
}

/** Where a request goes: a route, or undefined for the Service's own pods. */
export type RequestDestination = RouteTarget | undefined;

export function isLaptopGone(error: unknown): boolean {
  return codeOf(error) === "laptop-gone";
}

/** Names a destination at the start of an error message for the caller. */
export function describeDestination(destination: RequestDestination): string {
  if (!destination) return "The Service's pod";
  return `${destination.subject ?? "The local server"} behind the devtunnel key "${destination.rule.key}"`;
}
