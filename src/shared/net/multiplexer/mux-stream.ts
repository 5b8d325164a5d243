import { Duplex } from "node:stream";
import { ByteQueue } from "./mux-bytes.ts";
import { encode, Flag, type Frame, HEADER_BYTES, ProtocolError, Type, writeHeader } from "./mux-frame.ts";
import { type Outbox, type Sender, TURN_BYTES } from "./mux-outbox.ts";
import { INITIAL_WINDOW, type LinkState, ReceiveWindow } from "./mux-window.ts";

/** What a stream needs of its multiplexer. */
export interface StreamHost {
  outbox: Outbox;
  link(): LinkState;
  /** Reports a change in the bytes that wait for the stream's reader. */
  hold(bytes: number): void;
  forget(id: number): void;
}

type Callback = (error?: Error | null) => void;

const MAX_SEND_WINDOW = 2 ** 32 - 1;

export function resetError(message: string, cause?: Error): Error {
  return Object.assign(new Error(message, { cause }), { code: "ECONNRESET" });
}

/** One stream of a multiplexer. To its user it behaves as a TCP socket with `allowHalfOpen` does. */
export class MuxStream extends Duplex implements Sender {
  readonly #id: number;
  readonly #host: StreamHost;
  readonly #window = new ReceiveWindow();
  readonly #unread = new ByteQueue();
  readonly #unsent = new ByteQueue();
  #sendWindow = INITIAL_WINDOW;
  #onSent: Callback | undefined;
  #readerWaits = false;
  #waitingSince = 0;
  #finSent = false;
  #finReceived = false;
  /** The peer no longer knows this stream. */
  #cut = false;

  constructor(id: number, host: StreamHost) {
    super({ allowHalfOpen: true, readableHighWaterMark: 16 << 10, writableHighWaterMark: 128 << 10 });
    this.#id = id;
    this.#host = host;
    // The peer can reset a stream at any time, also before its user listens.
    this.on("error", () => {});
  }

  /** Since when bytes have been waiting with none being read. */
  get stalledSince(): number | undefined {
    return this.#unread.length > 0 ? this.#waitingSince : undefined;
  }

  get sendableBytes(): number {
    return Math.min(this.#unsent.length, this.#sendWindow);
  }

  writeFrame(target: Buffer): number {
    const size = this.#frameInto(target);
    if (this.#unsent.length === 0) this.#finishWrite();
    return size;
  }

  /** Throws a ProtocolError for a frame that the peer may not send. */
  receive({ type, flags, value, payload }: Frame): void {
    if (this.#cut) return;
    if (type === Type.window) this.#widen(value);
    else if (payload.length > 0) this.#accept(payload);
    if (flags & Flag.fin) {
      this.#finReceived = true;
      this.#deliver();
    }
    if (flags & Flag.rst) this.cut(resetError("The connection was reset at the other end of the tunnel."));
  }

  /** Fails the stream without telling the peer. If the peer had ended its side, the reader first gets all of that. */
  cut(error: Error): void {
    if (this.#cut) return;
    this.#cut = true;
    if (this.#finReceived && this.#finSent) return;
    if (!this.#finReceived || this.readableEnded) {
      this.destroy(error);
      return;
    }
    this.once("end", () => this.destroy(error));
    // Failing a write would destroy what is still to be read, and holding it could stall a user who reads afterwards.
    this.#dropUnsent();
    this.#finishWrite();
  }

  override _read(): void {
    this.#readerWaits = true;
    this.#deliver();
  }

  override _writev(chunks: { chunk: Buffer }[], callback: Callback): void {
    if (!this.#cut) for (const { chunk } of chunks) this.#unsent.push(chunk);
    this.#onSent = callback;
    if (this.#unsent.length === 0) this.#finishWrite();
    else this.#host.outbox.offer(this);
  }

  override _final(callback: Callback): void {
    this.#signal(Flag.fin);
    this.#finSent = true;
    callback();
  }

  override _destroy(error: Error | null, callback: Callback): void {
    this.#sendLastWords();
    if (!this.#finSent || !this.#finReceived) this.#signal(Flag.rst);
    this.#cut = true;
    this.#dropUnsent();
    this.#host.hold(-this.#unread.length);
    this.#unread.clear();
    this.#host.forget(this.#id);
    if (this.#onSent) this.#finishWrite(error ?? resetError("The connection was closed before all was sent."));
    callback(error);
  }

  /** As on a socket, a short write just before a close still goes out: it often says why. */
  #sendLastWords(): void {
    if (this.#cut || this.sendableBytes === 0 || this.#host.outbox.congested) return;
    const frame = Buffer.allocUnsafe(Math.min(HEADER_BYTES + this.sendableBytes, TURN_BYTES));
    this.#frameInto(frame);
    this.#host.outbox.send(frame);
  }

  #frameInto(target: Buffer): number {
    const bytes = Math.min(this.sendableBytes, target.length - HEADER_BYTES);
    writeHeader(target, { type: Type.data, flags: 0, id: this.#id, value: bytes });
    this.#unsent.moveTo(target.subarray(HEADER_BYTES, HEADER_BYTES + bytes));
    this.#sendWindow -= bytes;
    return HEADER_BYTES + bytes;
  }

  #finishWrite(error?: Error): void {
    const onSent = this.#onSent;
    this.#onSent = undefined;
    onSent?.(error);
  }

  #dropUnsent(): void {
    this.#unsent.clear();
    this.#host.outbox.withdraw(this);
  }

  #signal(flags: number, grant = 0): void {
    if (!this.#cut) this.#host.outbox.send(encode({ type: Type.window, flags, id: this.#id, value: grant }));
  }

  #widen(bytes: number): void {
    this.#sendWindow += bytes;
    if (this.#sendWindow > MAX_SEND_WINDOW) throw new ProtocolError("a window of more than 4 GiB");
    this.#host.outbox.offer(this);
  }

  #accept(payload: Buffer): void {
    if (this.#finReceived) throw new ProtocolError("data after the end of a stream");
    if (!this.#window.receive(payload.length)) throw new ProtocolError("more data than its window allows");
    if (this.#unread.length === 0) this.#waitingSince = performance.now();
    if (this.#readerWaits && this.readableFlowing) this.#unread.push(payload);
    else this.#unread.pushCopy(payload);
    this.#host.hold(payload.length);
    this.#deliver();
  }

  #deliver(): void {
    while (this.#readerWaits) {
      const chunk = this.#unread.shift();
      if (!chunk) break;
      this.#readerWaits = false;
      this.#waitingSince = performance.now();
      this.#host.hold(-chunk.length);
      const grant = this.#window.read(chunk.length, this.#waitingSince, this.#host.link());
      if (grant > 0 && !this.#finReceived) this.#signal(0, grant);
      if (this.push(chunk)) this.#readerWaits = true;
    }
    if (this.#finReceived && this.#unread.length === 0 && !this.destroyed) {
      this.push(null);
      // With nothing left to read, the end is announced even if nobody reads.
      this.read(0);
    }
  }
}
