import type { Duplex } from "node:stream";
import {
  type OverrideOutcome,
  type OverrideTarget,
  type RawHeaders,
  rawHeaderValue,
} from "../../shared/net/http/taps.ts";
import type { RouteRule } from "../../shared/net/routing/rule.ts";
import type { Tap } from "./tap.ts";

const OVERRIDE_HEADERS = ["devtunnel-override", "sd-override"];

/** Whether a local server's answer counts. Only its head is known, so a gRPC code counts if it comes without a body. */
function shouldUseResponse(status: number, headers: RawHeaders, exceptStatus: readonly number[] | undefined): boolean {
  if (OVERRIDE_HEADERS.some((name) => rawHeaderValue(headers, name)?.toLowerCase() === "true")) return true;
  if (!exceptStatus) return false;
  return !exceptStatus.includes(status) && !exceptStatus.includes(Number(rawHeaderValue(headers, "grpc-status")));
}

/** An override as the router sees it. */
export class LocalOverride implements OverrideTarget {
  readonly tap: Tap;
  readonly rule: RouteRule;
  readonly bufferBudget: { bytes: number };

  constructor(tap: Tap, room: { bytes: number }) {
    this.tap = tap;
    this.rule = tap.request.rule;
    this.bufferBudget = room;
  }

  connect(): Promise<Duplex> {
    return this.tap.laptop.connect(this.tap.request.id);
  }

  onMatch(): void {
    this.tap.counts.matched++;
  }

  accepts(status: number, headers: RawHeaders): boolean {
    return shouldUseResponse(status, headers, this.tap.request.exceptStatus);
  }

  onOutcome(outcome: OverrideOutcome): void {
    this.tap.counts[outcome]++;
  }
}
