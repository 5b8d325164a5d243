import { Duplex } from "node:stream";
import { dataHead, FIN, MAX_DATA_BYTES } from "./spdy-frames.ts";

const BUFFER_BYTES = 256 << 10;

/** What a stream needs of its session. */
export interface Wire {
  send(frames: Buffer[], done?: () => void): void;
  /** The stream's reader is ready for more. */
  drained(stream: SpdyStream): void;
  closed(stream: SpdyStream): void;
}

/** One connection to a port of the pod. */
export class SpdyStream extends Duplex {
  readonly id: number;
  /** Bytes sent since the pod last sent any. For all we know, they still wait to be read. */
  unansweredBytes = 0;
  /** Whether the runtime has closed its connection to the pod's port. */
  isOver = false;
  /** Whether our side had ended before that. */
  finishedFirst = false;
  readonly #wire: Wire;
  readonly #ended = new Set<string>();

  constructor(id: number, wire: Wire) {
    super({ allowHalfOpen: false, highWaterMark: BUFFER_BYTES });
    this.id = id;
    this.#wire = wire;
    this.on("error", () => {});
  }

  /** Returns false if the reader is behind. */
  receive(bytes: Buffer): boolean {
    if (this.isOver || bytes.length === 0) return true;
    this.unansweredBytes = 0;
    return this.push(bytes);
  }

  /** containerd ends the data before it tells of a failure, so the end is clean only once the error stream's is there. */
  ended(which: "data" | "error"): void {
    if (this.isOver || this.#ended.add(which).size < 2) return;
    this.isOver = true;
    this.push(null);
    this.#wire.drained(this);
  }

  override _read(): void {
    this.#wire.drained(this);
  }

  override _writev(writes: { chunk: Buffer }[], done: () => void): void {
    const frames: Buffer[] = [];
    for (const { chunk } of this.isOver ? [] : writes) {
      this.unansweredBytes += chunk.length;
      for (let at = 0; at < chunk.length; at += MAX_DATA_BYTES) {
        const part = chunk.subarray(at, at + MAX_DATA_BYTES);
        frames.push(dataHead(this.id, part.length), part);
      }
    }
    if (frames.length > 0) this.#wire.send(frames, done);
    else done();
  }

  override _final(done: () => void): void {
    this.finishedFirst = !this.isOver;
    if (this.isOver) done();
    else this.#wire.send([dataHead(this.id, 0, FIN)], done);
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.#wire.closed(this);
    done(error);
  }
}
