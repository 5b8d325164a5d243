import { ignoreError } from "../../util/debug-log.ts";

const ignorePingError = ignoreError("pinging the other end of the tunnel");
export interface HeartbeatOptions {
  everyMs: number;
  deadAfterMs: number;
}

interface PendingPing {
  sentAt: number;
  resolve(rttMs: number): void;
  reject(error: Error): void;
}

const TICKS_PER_PING = 4;
const MAX_PENDING_PINGS = 4096;

/** Pings the peer, measures the round-trip time, and reports when the connection is dead. */
export class Heartbeat {
  rttMs: number | undefined;
  minRttMs: number | undefined;
  readonly #options: HeartbeatOptions;
  readonly #sendPing: (id: number) => void;
  readonly #onDead: (error: Error) => void;
  readonly #pending = new Map<number, PendingPing>();
  readonly #timer: NodeJS.Timeout;
  #lastId = 0;
  #ticks = 0;
  #lastReceivedAt = performance.now();
  /**
   * The time of the last tick on both clocks. The monotonic clock stops while the machine sleeps, and the wall clock
   * can be set back.
   */
  #tickedAt = { monotonic: performance.now(), wall: Date.now() };
  /** When this process woke from sleep. It is cleared once the connection has proved to be alive. */
  #wokeAt: number | undefined;
  #stopped: Error | undefined;

  constructor(options: HeartbeatOptions, sendPing: (id: number) => void, onDead: (error: Error) => void) {
    this.#options = options;
    this.#sendPing = sendPing;
    this.#onDead = onDead;
    this.#timer = setInterval(() => this.#tick(), this.#tickMs).unref();
    this.ping().catch(ignorePingError);
  }

  get silentMs(): number {
    return performance.now() - this.#lastReceivedAt;
  }

  async ping(): Promise<number> {
    if (this.#stopped) throw this.#stopped;
    if (this.#pending.size >= MAX_PENDING_PINGS) throw new Error(`${MAX_PENDING_PINGS} pings are unanswered.`);
    const id = ++this.#lastId >>> 0;
    return new Promise((resolve, reject) => {
      this.#pending.set(id, { sentAt: performance.now(), resolve, reject });
      this.#sendPing(id);
    });
  }

  onData(): void {
    this.#lastReceivedAt = performance.now();
    // Data that is read right after waking proves nothing: it may have arrived before the connection died.
    if (this.#wokeAt !== undefined && this.#lastReceivedAt - this.#wokeAt > this.#tickMs) this.#wokeAt = undefined;
  }

  onPong(id: number): void {
    const ping = this.#pending.get(id);
    if (!ping) return;
    this.#pending.delete(id);
    if (this.#wokeAt !== undefined && ping.sentAt >= this.#wokeAt) this.#wokeAt = undefined;
    this.rttMs = performance.now() - ping.sentAt;
    this.minRttMs = Math.min(this.rttMs, this.minRttMs ?? this.rttMs);
    ping.resolve(this.rttMs);
  }

  stop(reason: Error): void {
    this.#stopped = reason;
    clearInterval(this.#timer);
    for (const { reject } of this.#pending.values()) reject(reason);
    this.#pending.clear();
  }

  get #tickMs(): number {
    return this.#options.everyMs / TICKS_PER_PING;
  }

  #tick(): void {
    const { everyMs, deadAfterMs } = this.#options;
    const now = { monotonic: performance.now(), wall: Date.now() };
    const sinceTickMs = Math.max(now.monotonic - this.#tickedAt.monotonic, now.wall - this.#tickedAt.wall);
    this.#tickedAt = now;
    // After this long without our pings, the peer may have closed the connection.
    const woke = sinceTickMs > Math.max(deadAfterMs - everyMs, everyMs);
    if (woke) this.#wokeAt = now.monotonic;
    if (++this.#ticks % TICKS_PER_PING === 0 || woke) this.ping().catch(ignorePingError);
    // Node runs timers before it reads sockets. Waiting one turn keeps a busy process from mistaking its own delay for
    // a dead connection.
    setImmediate(() => this.#checkAlive(now.monotonic));
  }

  #checkAlive(now: number): void {
    if (this.#stopped) return;
    const { deadAfterMs } = this.#options;
    if (this.#wokeAt === undefined) {
      if (now - this.#lastReceivedAt > deadAfterMs)
        this.#reportDead(`Nothing came through the tunnel for ${deadAfterMs / 1000} s.`);
    } else if (now - this.#wokeAt > 1.5 * this.#tickMs + 3 * (this.minRttMs ?? 0)) {
      this.#reportDead("The tunnel did not respond after this process had been asleep.");
    }
  }

  #reportDead(message: string): void {
    this.#onDead(Object.assign(new Error(message), { code: "ETIMEDOUT" }));
  }
}
