import type { Duplex } from "node:stream";
import { type Fields, fieldValue, type Outcome, type Override } from "../../shared/net/http/taps.ts";
import type { Rule } from "../../shared/net/routing/rule.ts";
import type { Tap } from "./tap.ts";

const MARKS = ["devtunnel-override", "sd-override"];

/** Whether a local server's answer counts. Only its head is known, so a gRPC code counts if it comes without a body. */
function isOwnAnswer(status: number, headers: Fields, exceptStatus: readonly number[] | undefined): boolean {
  if (MARKS.some((name) => fieldValue(headers, name)?.toLowerCase() === "true")) return true;
  if (!exceptStatus) return false;
  return !exceptStatus.includes(status) && !exceptStatus.includes(Number(fieldValue(headers, "grpc-status")));
}

/** An override as the router sees it. */
export class LocalOverride implements Override {
  readonly tap: Tap;
  readonly rule: Rule;
  readonly room: { bytes: number };

  constructor(tap: Tap, room: { bytes: number }) {
    this.tap = tap;
    this.rule = tap.request.rule;
    this.room = room;
  }

  connect(): Promise<Duplex> {
    return this.tap.laptop.connect(this.tap.request.id);
  }

  matched(): void {
    this.tap.counts.matched++;
  }

  accepts(status: number, headers: Fields): boolean {
    return isOwnAnswer(status, headers, this.tap.request.exceptStatus);
  }

  tried(outcome: Outcome): void {
    this.tap.counts[outcome]++;
  }
}
