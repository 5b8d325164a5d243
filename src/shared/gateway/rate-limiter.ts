const WINDOW_MS = 60_000;
const MAX_ADDRESSES = 10_000;

/**
 * Counts the failed attempts of each address in windows of one minute. Callers pass the connection's peer address,
 * since a client can forge a header. So all clients behind one proxy share a count.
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

  /**
   * Counts a failure. Returns a function that undoes this, for an attempt that is counted before its outcome is known.
   */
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
    // When the table is full, new addresses share one count, so that filling it does not get around the limit.
    return this.#counts.has(address) || this.#counts.size < MAX_ADDRESSES ? address : "";
  }
}
