/** How much each side may send on a new stream. The yamux format fixes this value. */
export const INITIAL_WINDOW = 256 << 10;
export const MAX_WINDOW = 16 << 20;

/**
 * A window of this many round trips keeps the link full while window updates are in transit or late. A larger one would
 * only queue data in front of other streams.
 */
const TRIPS_PER_WINDOW = 3;
/**
 * On a nearby link, most of the delay comes from the processes along the path. A ping between bursts does not show it.
 */
const RTT_FLOOR_MS = 20;
/** One stream may take this share of the memory that is still free, so stalled streams never add up to all of it. */
const SHARE_OF_FREE = 1 / 8;

export interface TransportState {
  /** The shortest round trip seen. Longer ones include the queueing that large windows themselves cause. */
  minRttMs: number | undefined;
  freeBytes: number;
}

/**
 * Decides how much the peer may send on one stream. The size follows the reader's speed, which is measured each time a
 * whole window has been read.
 */
export class ReceiveWindow {
  #size = INITIAL_WINDOW;
  /** The bytes that have been granted and not yet received. */
  #open = INITIAL_WINDOW;
  /** The bytes that have been granted and not yet read. */
  #unread = INITIAL_WINDOW;
  #sampleStart: number | undefined;
  #sampleBytes = 0;

  /** Records received bytes. Returns false if the peer has sent more than it may. */
  receive(bytes: number): boolean {
    this.#open -= bytes;
    return this.#open >= 0;
  }

  /** Records that the reader took `bytes`. Returns how many more bytes to grant the peer now, which is often 0. */
  read(bytes: number, now: number, transport: TransportState): number {
    this.#unread -= bytes;
    this.#sampleBytes += bytes;
    this.#sampleStart ??= now;
    if (this.#sampleBytes >= this.#size) {
      this.#size = resize(this.#size, now - this.#sampleStart, transport);
      this.#sampleStart = now;
      this.#sampleBytes = 0;
    }
    const grant = this.#size - this.#unread;
    if (grant < this.#size / 4) return 0;
    this.#open += grant;
    this.#unread += grant;
    return grant;
  }
}

/**
 * `windowReadMs` is how long one whole window took to read. If that is close to one round trip, the window is the
 * bottleneck.
 */
function resize(size: number, windowReadMs: number, { minRttMs, freeBytes }: TransportState): number {
  if (minRttMs === undefined) return size;
  const trips = windowReadMs / Math.max(minRttMs, RTT_FLOOR_MS);
  const wanted = size * Math.min(4, Math.max(0.5, TRIPS_PER_WINDOW / trips));
  return Math.floor(Math.max(INITIAL_WINDOW, Math.min(wanted, MAX_WINDOW, freeBytes * SHARE_OF_FREE)));
}
