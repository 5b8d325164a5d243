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
