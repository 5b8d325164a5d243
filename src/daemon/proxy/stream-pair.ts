import { Duplex } from "node:stream";

class PairedStream extends Duplex {
  other: PairedStream = this;
  /** Lets the other end's writer go on. */
  #onRoom: (() => void) | undefined;

  override _read(): void {
    const onRoom = this.#onRoom;
    this.#onRoom = undefined;
    onRoom?.();
  }

  override _write(chunk: Buffer, _: BufferEncoding, done: (error?: Error) => void): void {
    if (this.other.destroyed) done(new Error("The other end has closed."));
    else if (this.other.push(chunk)) done();
    else this.other.#onRoom = done;
  }

  override _final(done: () => void): void {
    this.other.push(null);
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    // After a clean end, the other may still have bytes to read.
    if (this.writableFinished) this._read();
    else this.other.destroy();
    done(error);
  }
}

/** The two ends of a connection within this process, with backpressure, half-close and reset. */
export function streamPair(): [Duplex, Duplex] {
  const [a, b] = [new PairedStream(), new PairedStream()];
  [a.other, b.other] = [b, a];
  return [a.on("error", () => {}), b.on("error", () => {})];
}
