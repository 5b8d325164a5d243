// Groups the requests that a replay or an export could not handle by the reason, and reports each reason once.
import { pluralize } from "../../output/text.ts";
import { escapeInvisible } from "../inspector/cells.ts";

const REASONS_SHOWN = 8;
const IDS_SHOWN = 3;

/** The requests that were skipped, or failed, for the same reason. */
export interface ReasonGroup {
  reason: string;
  /** The requests' ids. */
  requests: string[];
}

export class RequestsByReason {
  readonly #requests = new Map<string, string[]>();

  add(reason: string, id: string): void {
    const ids = this.#requests.get(reason) ?? [];
    ids.push(id);
    this.#requests.set(reason, ids);
  }

  /** Lists the most frequent reason first. */
  list(): ReasonGroup[] {
    const reasons = [...this.#requests].map(([reason, requests]) => ({ reason, requests }));
    return reasons.sort((a, b) => b.requests.length - a.requests.length);
  }

  counts(): Record<string, number> {
    return Object.fromEntries(this.list().map(({ reason, requests }) => [reason, requests.length]));
  }
}

export function countRequests(reasons: ReasonGroup[]): number {
  return reasons.reduce((sum, { requests }) => sum + requests.length, 0);
}

export function reasonLines(what: string, reasons: ReasonGroup[]): string[] {
  const lines = reasons.slice(0, REASONS_SHOWN).map(({ reason, requests }) => {
    const ids = `${requests.slice(0, IDS_SHOWN).join(", ")}${requests.length > IDS_SHOWN ? ", …" : ""}`;
    return escapeInvisible(`${what} ${pluralize(requests.length, "request")} (${ids}): ${reason.replace(/\.$/, "")}.`);
  });
  const rest = countRequests(reasons.slice(REASONS_SHOWN));
  return rest > 0 ? [...lines, `${what} ${rest} more, for reasons that -o json lists.`] : lines;
}
