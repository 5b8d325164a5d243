const WINDOW_MS = 60_000;
const MOST_ADDRESSES = 10_000;

/**
 * Counts each address's failures, a minute at a time. The address is the connection's own, never that of a header,
 * which the caller chooses. So everyone behind one proxy shares a count.
 */
export class FailureRateLimiter {
  readonly #perMinute: number;
  readonly #counts = new Map<string, number>();
  #since = performance.now();

  constructor(perMinute: number) {
    this.#perMinute = perMinute;
  }

  isReached(address: string): boolean {
    return (this.#counts.get(this.#keyOf(address)) ?? 0) >= this.#perMinute;
  }

  /** Returns the way to take it back, for an attempt that is counted before its outcome is known. */
  count(address: string): () => void {
    const key = this.#keyOf(address);
    const add = (step: number): void => void this.#counts.set(key, Math.max(0, (this.#counts.get(key) ?? 0) + step));
    add(1);
    return () => add(-1);
  }

  #keyOf(address: string): string {
    if (performance.now() - this.#since >= WINDOW_MS) {
      this.#counts.clear();
      this.#since = performance.now();
    }
    // Past the limit, newcomers share one count, so that many addresses gain nothing by filling the table.
    return this.#counts.has(address) || this.#counts.size < MOST_ADDRESSES ? address : "";
  }
}
