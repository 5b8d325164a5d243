/** What each side may send on a new stream, fixed by the wire format. */
export const INITIAL_WINDOW = 256 << 10;
export const MAX_WINDOW = 16 << 20;

/** Enough to keep a link full while grants are on their way, or late. More would only queue up in front of other streams. */
const TRIPS_PER_WINDOW = 3;
/** On a near link the delay is that of the processes on the way, which a ping between bursts does not show. */
const RTT_FLOOR_MS = 20;
/** One stream may take this share of the memory that is still free, so stalled streams never add up to all of it. */
const SHARE_OF_FREE = 1 / 8;

export interface TransportState {
  /** The shortest round trip seen. Later ones include queues that large windows cause themselves. */
  minRttMs: number | undefined;
  freeBytes: number;
}

/** How much the peer may send on one stream. It follows the reader's pace, as measured over each window's worth. */
export class ReceiveWindow {
  #size = INITIAL_WINDOW;
  /** Granted and not yet received. */
  #open = INITIAL_WINDOW;
  /** Granted and not yet read. */
  #unread = INITIAL_WINDOW;
  #sampleStart: number | undefined;
  #sampleBytes = 0;

  /** False if the peer has sent more than it may. */
  receive(bytes: number): boolean {
    this.#open -= bytes;
    return this.#open >= 0;
  }

  /** Notes that the reader took `bytes`, and returns what to grant the peer now, often nothing. */
  read(bytes: number, now: number, link: TransportState): number {
    this.#unread -= bytes;
    this.#sampleBytes += bytes;
    this.#sampleStart ??= now;
    if (this.#sampleBytes >= this.#size) {
      this.#size = resize(this.#size, now - this.#sampleStart, link);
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

/** `lapMs` is how long one whole window took to read. Near one round trip, the window is what holds the stream back. */
function resize(size: number, lapMs: number, { minRttMs: leastRttMs, freeBytes }: TransportState): number {
  if (leastRttMs === undefined) return size;
  const trips = lapMs / Math.max(leastRttMs, RTT_FLOOR_MS);
  const wanted = size * Math.min(4, Math.max(0.5, TRIPS_PER_WINDOW / trips));
  return Math.floor(Math.max(INITIAL_WINDOW, Math.min(wanted, MAX_WINDOW, freeBytes * SHARE_OF_FREE)));
}
