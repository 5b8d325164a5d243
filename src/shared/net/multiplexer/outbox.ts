import type { Duplex } from "node:stream";
import { HEADER_BYTES } from "./frames.ts";

/** The most that one stream sends before the next has its turn, header included. */
export const MAX_TURN_BYTES = (64 << 10) + HEADER_BYTES;

const BATCH_BYTES = 4 * MAX_TURN_BYTES;
const QUEUED_ROOM_BYTES = 16 << 10;
/**
 * A smaller batch is copied. A larger one is written from the shared buffer, because allocating a new buffer for each
 * would make V8 run one full garbage collection after another.
 */
const MIN_ZERO_COPY_BYTES = 16 << 10;
const SMALL_BYTES = 4 << 10;
/**
 * Each write costs every process along the path as much as a request does, and Node accepts only one connection in each
 * turn of the event loop. So small frames are held back while each turn brings more of them. These limits keep the
 * other end from sitting idle meanwhile.
 */
const MAX_COALESCE_TICKS = 12;
const MAX_COALESCE_STREAMS = 12;
/**
 * This is far more than all streams opening and closing at once would need. It is reached only if the peer keeps
 * sending frames that need a reply, and never reads.
 */
const MAX_QUEUED_BYTES = 2 << 20;

export interface FrameSource {
  /** How many bytes the stream has ready to send, capped by its window. */
  readonly sendableBytes: number;
  /** Writes one data frame that fits `target`, and returns its size. */
  writeFrame(target: Buffer): number;
}

/**
 * Schedules the writes to the transport. Frames that become ready in successive turns of the event loop are sent as one
 * write. Data stays with its stream until the transport has room, so an urgent frame waits behind one batch at most.
 */
export class Outbox {
  readonly #transport: Duplex;
  readonly #batch = Buffer.allocUnsafeSlow(BATCH_BYTES + QUEUED_ROOM_BYTES);
  readonly #small = new Set<FrameSource>();
  readonly #bulk = new Set<FrameSource>();
  #queued: Buffer[] = [];
  #queuedBytes = 0;
  /** How many turns of the event loop have passed since a write was scheduled. It is undefined if none is scheduled. */
  #ticks: number | undefined;
  #hasNewFrames = false;
  /** The transport owns the batch's buffer until its write callback runs. */
  #batchInUse = false;

  constructor(transport: Duplex) {
    this.#transport = transport;
    transport.on("drain", () => this.#schedule());
  }

  get congested(): boolean {
    return this.#queuedBytes > BATCH_BYTES;
  }

  get overflowing(): boolean {
    return this.#queuedBytes > MAX_QUEUED_BYTES;
  }

  /** Sends a frame ahead of all the data that streams have not yet handed over. */
  send(frame: Buffer): void {
    this.sendWithNext(frame);
    this.#schedule();
  }

  /** Queues a frame that nobody is waiting for, and that is not worth a write of its own. */
  sendWithNext(frame: Buffer): void {
    this.#queued.push(frame);
    this.#queuedBytes += frame.length;
  }

  /** Queues a stream for its turn, if it has anything that it may send. */
  offer(source: FrameSource): void {
    const bytes = source.sendableBytes;
    if (bytes === 0 || this.#small.has(source) || this.#bulk.has(source)) return;
    (bytes <= SMALL_BYTES ? this.#small : this.#bulk).add(source);
    this.#schedule();
  }

  withdraw(source: FrameSource): void {
    this.#small.delete(source);
    this.#bulk.delete(source);
  }

  /** Ends the transport after the queued frames. */
  end(): void {
    if (this.#transport.writable) this.#transport.end(Buffer.concat(this.#queued));
  }

  #schedule(): void {
    this.#hasNewFrames = true;
    if (this.#ticks === undefined) this.#awaitTick(0);
  }

  #awaitTick(ticks: number): void {
    this.#ticks = ticks;
    setImmediate(this.#onTick);
  }

  readonly #onTick = (): void => {
    const ticks = (this.#ticks ?? 0) + 1;
    const keepCoalescing =
      this.#hasNewFrames &&
      ticks < MAX_COALESCE_TICKS &&
      this.#bulk.size === 0 &&
      this.#small.size < MAX_COALESCE_STREAMS;
    this.#hasNewFrames = false;
    this.#ticks = undefined;
    if (keepCoalescing) this.#awaitTick(ticks);
    else this.#flush();
  };

  #flush(): void {
    if (this.#batchInUse || !this.#transport.writable || this.#transport.writableNeedDrain) return;
    if (this.#queuedBytes > this.#batch.length) this.#transport.write(Buffer.concat(this.#takeQueued()));
    else this.#write(this.#batch.subarray(0, this.#fillBatch()));
    if (this.#small.size + this.#bulk.size > 0) this.#schedule();
  }

  /** Returns the size of the batch. */
  #fillBatch(): number {
    const batch = this.#batch;
    let at = 0;
    // Taking a stream's data runs its writer, which may queue frames that must precede the next stream's data.
    for (let used = 0; this.#queuedBytes <= batch.length - at; ) {
      for (const frame of this.#takeQueued()) at += frame.copy(batch, at);
      const hasRoom = used + MAX_TURN_BYTES <= BATCH_BYTES && at + MAX_TURN_BYTES <= batch.length;
      const source = hasRoom ? this.#next(used) : undefined;
      if (!source) return at;
      this.withdraw(source);
      const size = source.writeFrame(batch.subarray(at, at + MAX_TURN_BYTES));
      at += size;
      used += size;
      this.offer(source);
    }
    this.#schedule();
    return at;
  }

  #write(bytes: Buffer): void {
    if (bytes.length >= MIN_ZERO_COPY_BYTES) {
      this.#batchInUse = true;
      this.#transport.write(bytes, () => {
        this.#batchInUse = false;
        this.#schedule();
      });
    } else if (bytes.length > 0) this.#transport.write(Buffer.from(bytes));
  }

  #takeQueued(): Buffer[] {
    const frames = this.#queued;
    this.#queued = [];
    this.#queuedBytes = 0;
    return frames;
  }

  /** Small writes go first, but only in the first half of a batch, so that they cannot starve the rest. */
  #next(used: number): FrameSource | undefined {
    const [first, second] = used < BATCH_BYTES / 2 ? [this.#small, this.#bulk] : [this.#bulk, this.#small];
    return (first.size > 0 ? first : second).values().next().value;
  }
}
