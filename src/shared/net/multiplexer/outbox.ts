import type { Duplex } from "node:stream";
import { HEADER_BYTES } from "./frames.ts";

/** The most that one stream sends before the next has its turn, header included. */
export const MAX_TURN_BYTES = (64 << 10) + HEADER_BYTES;

const BATCH_BYTES = 4 * MAX_TURN_BYTES;
const QUEUED_ROOM_BYTES = 16 << 10;
/** A smaller batch is copied out. A new buffer for each large one would drive V8 into one full collection after another. */
const MIN_ZERO_COPY_BYTES = 16 << 10;
const SMALL_BYTES = 4 << 10;
/**
 * A write costs every process on the way as much as a request does, and Node accepts one connection a turn. So small
 * frames wait while each turn brings more, but only for so many: the other end should not sit idle meanwhile.
 */
const MAX_COALESCE_TICKS = 12;
const MAX_COALESCE_STREAMS = 12;
/** Far more than every stream opening and closing at once needs. Only a peer that asks and never reads gets there. */
const MAX_QUEUED_BYTES = 2 << 20;

export interface FrameSource {
  /** What the stream has to send, as far as its window allows. */
  readonly sendableBytes: number;
  /** Writes one data frame that fits `target`, and returns its size. */
  writeFrame(target: Buffer): number;
}

/**
 * Decides what the carrier gets next. What becomes ready in successive turns of the event loop leaves as one write.
 * Data stays with its stream until the carrier has room, so that an urgent frame waits behind one batch at most.
 */
export class Outbox {
  readonly #transport: Duplex;
  readonly #batch = Buffer.allocUnsafeSlow(BATCH_BYTES + QUEUED_ROOM_BYTES);
  readonly #small = new Set<FrameSource>();
  readonly #bulk = new Set<FrameSource>();
  #queued: Buffer[] = [];
  #queuedBytes = 0;
  /** Of the event loop, since a write was called for. */
  #ticks: number | undefined;
  #hasNewFrames = false;
  /** The carrier has the batch's buffer until it calls back. */
  #batchInUse = false;

  constructor(carrier: Duplex) {
    this.#transport = carrier;
    carrier.on("drain", () => this.#schedule());
  }

  get congested(): boolean {
    return this.#queuedBytes > BATCH_BYTES;
  }

  get overflowing(): boolean {
    return this.#queuedBytes > MAX_QUEUED_BYTES;
  }

  /** Sends a frame ahead of all data that still lies with its stream. */
  send(frame: Buffer): void {
    this.sendWithNext(frame);
    this.#schedule();
  }

  /** For a frame that nobody waits for, and that is not worth a write of its own. */
  sendWithNext(frame: Buffer): void {
    this.#queued.push(frame);
    this.#queuedBytes += frame.length;
  }

  /** Puts a stream in line, if it can send. */
  offer(sender: FrameSource): void {
    const bytes = sender.sendableBytes;
    if (bytes === 0 || this.#small.has(sender) || this.#bulk.has(sender)) return;
    (bytes <= SMALL_BYTES ? this.#small : this.#bulk).add(sender);
    this.#schedule();
  }

  withdraw(sender: FrameSource): void {
    this.#small.delete(sender);
    this.#bulk.delete(sender);
  }

  /** Ends the carrier after the queued frames. */
  end(): void {
    if (this.#transport.writable) this.#transport.end(Buffer.concat(this.#queued));
  }

  #schedule(): void {
    this.#hasNewFrames = true;
    if (this.#ticks === undefined) this.#awaitTick(0);
  }

  #awaitTick(turns: number): void {
    this.#ticks = turns;
    setImmediate(this.#onTick);
  }

  readonly #onTick = (): void => {
    const turns = (this.#ticks ?? 0) + 1;
    const gathers =
      this.#hasNewFrames &&
      turns < MAX_COALESCE_TICKS &&
      this.#bulk.size === 0 &&
      this.#small.size < MAX_COALESCE_STREAMS;
    this.#hasNewFrames = false;
    this.#ticks = undefined;
    if (gathers) this.#awaitTick(turns);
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
      const sender = hasRoom ? this.#next(used) : undefined;
      if (!sender) return at;
      this.withdraw(sender);
      const size = sender.writeFrame(batch.subarray(at, at + MAX_TURN_BYTES));
      at += size;
      used += size;
      this.offer(sender);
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
