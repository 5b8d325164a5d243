import { Duplex } from "node:stream";
import { dataFrameHeader, FIN, MAX_DATA_BYTES } from "./port-forward/spdy-frames.ts";

const BUFFER_BYTES = 256 << 10;

/** What a stream needs of its session. */
export interface SpdyStreamHost {
  send(frames: Buffer[], done?: () => void): void;
  /** The stream's reader is ready for more. */
  drained(stream: SpdyStream): void;
  closed(stream: SpdyStream): void;
}

/** One connection to a port of the pod. */
export class SpdyStream extends Duplex {
  readonly id: number;
  /** Bytes sent since the pod last sent any. For all we know, they still wait to be read. */
  unconfirmedBytes = 0;
  /** Whether the runtime has closed its connection to the pod's port. */
  remoteClosed = false;
  /** Whether our side had ended before that. */
  endedLocallyFirst = false;
  readonly #host: SpdyStreamHost;
  readonly #ended = new Set<string>();

  constructor(id: number, wire: SpdyStreamHost) {
    super({ allowHalfOpen: false, highWaterMark: BUFFER_BYTES });
    this.id = id;
    this.#host = wire;
    this.on("error", () => {});
  }

  /** Returns false if the reader is behind. */
  receive(bytes: Buffer): boolean {
    if (this.remoteClosed || bytes.length === 0) return true;
    this.unconfirmedBytes = 0;
    return this.push(bytes);
  }

  /** containerd ends the data before it tells of a failure, so the end is clean only once the error stream's is there. */
  ended(which: "data" | "error"): void {
    if (this.remoteClosed || this.#ended.add(which).size < 2) return;
    this.remoteClosed = true;
    this.push(null);
    this.#host.drained(this);
  }

  override _read(): void {
    this.#host.drained(this);
  }

  override _writev(writes: { chunk: Buffer }[], done: () => void): void {
    const frames: Buffer[] = [];
    for (const { chunk } of this.remoteClosed ? [] : writes) {
      this.unconfirmedBytes += chunk.length;
      for (let at = 0; at < chunk.length; at += MAX_DATA_BYTES) {
        const part = chunk.subarray(at, at + MAX_DATA_BYTES);
        frames.push(dataFrameHeader(this.id, part.length), part);
      }
    }
    if (frames.length > 0) this.#host.send(frames, done);
    else done();
  }

  override _final(done: () => void): void {
    this.endedLocallyFirst = !this.remoteClosed;
    if (this.remoteClosed) done();
    else this.#host.send([dataFrameHeader(this.id, 0, FIN)], done);
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.#host.closed(this);
    done(error);
  }
}
