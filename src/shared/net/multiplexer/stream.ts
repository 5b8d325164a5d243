import { Duplex } from "node:stream";
import { ignoreError } from "../../util/debug-log.ts";
import { COPIES_WRITES } from "../splice.ts";
import {
  encodeFrameHeader,
  HEADER_BYTES,
  MuxFlag,
  type MuxFrame,
  MuxFrameType,
  MuxProtocolError,
  writeFrameHeader,
} from "./frames.ts";
import { type FrameSource, MAX_TURN_BYTES, type Outbox } from "./outbox.ts";
import { INITIAL_WINDOW, ReceiveWindow, type TransportState } from "./receive-window.ts";

const ignoreStreamError = ignoreError("using a stream of the tunnel");

/** What a stream needs from its multiplexer. */
export interface StreamHost {
  outbox: Outbox;
  transportState(): TransportState;
  /** Reports a change in the bytes that wait for the stream's reader. */
  addUnreadBytes(bytes: number): void;
  forget(id: number): void;
}

type Callback = (error?: Error | null) => void;

const MAX_SEND_WINDOW = 2 ** 32 - 1;

export function resetError(message: string, cause?: Error): Error {
  return Object.assign(new Error(message, { cause }), { code: "ECONNRESET" });
}

/** One stream of a multiplexer. To its user it behaves as a TCP socket with `allowHalfOpen` does. */
export class MuxStream extends Duplex implements FrameSource {
  readonly [COPIES_WRITES] = true;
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
  /** Whether the peer has forgotten this stream, so that no more frames may be sent for it. */
  #detached = false;

  constructor(id: number, host: StreamHost) {
    super({ allowHalfOpen: true, readableHighWaterMark: 16 << 10, writableHighWaterMark: 128 << 10 });
    this.#id = id;
    this.#host = host;
    // The peer can reset a stream at any time, even before its user has added a listener.
    this.on("error", ignoreStreamError);
  }

  /** The time since which bytes have been waiting without any being read. */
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

  /** Throws MuxProtocolError for a frame that the peer is not allowed to send. */
  receive({ type, flags, value, payload }: MuxFrame): void {
    if (this.#detached) return;
    if (type === MuxFrameType.window) this.#growSendWindow(value);
    else if (payload.length > 0) this.#accept(payload);
    if (flags & MuxFlag.fin) {
      this.#finReceived = true;
      this.#deliver();
    }
    if (flags & MuxFlag.rst) this.failLocally(resetError("The connection was reset at the other end of the tunnel."));
  }

  /**
   * Fails the stream without telling the peer. If the peer had already ended its side, the reader gets that data first.
   */
  failLocally(error: Error): void {
    if (this.#detached) return;
    this.#detached = true;
    if (this.#finReceived && this.#finSent) return;
    if (!this.#finReceived || this.readableEnded) {
      this.destroy(error);
      return;
    }
    this.once("end", () => this.destroy(error));
    // The pending write is dropped but reported as done. Failing it would destroy the unread data, and leaving it
    // pending could stall a user who reads only after writing.
    this.#dropUnsent();
    this.#finishWrite();
  }

  override _read(): void {
    this.#readerWaits = true;
    this.#deliver();
  }

  override _writev(chunks: { chunk: Buffer }[], callback: Callback): void {
    if (!this.#detached) for (const { chunk } of chunks) this.#unsent.push(chunk);
    this.#onSent = callback;
    if (this.#unsent.length === 0) this.#finishWrite();
    else this.#host.outbox.offer(this);
  }

  override _final(callback: Callback): void {
    this.#sendWindowUpdate(MuxFlag.fin);
    this.#finSent = true;
    callback();
  }

  override _destroy(error: Error | null, callback: Callback): void {
    this.#sendFinalFrame();
    if (!this.#finSent || !this.#finReceived) this.#sendWindowUpdate(MuxFlag.rst);
    this.#detached = true;
    this.#dropUnsent();
    this.#host.addUnreadBytes(-this.#unread.length);
    this.#unread.clear();
    this.#host.forget(this.#id);
    if (this.#onSent) this.#finishWrite(error ?? resetError("The connection was closed before all was sent."));
    callback(error);
  }

  /** As on a socket, a short write just before a close is still sent, because it often explains the close. */
  #sendFinalFrame(): void {
    if (this.#detached || this.sendableBytes === 0 || this.#host.outbox.congested) return;
    const frame = Buffer.allocUnsafe(Math.min(HEADER_BYTES + this.sendableBytes, MAX_TURN_BYTES));
    this.#frameInto(frame);
    this.#host.outbox.send(frame);
  }

  #frameInto(target: Buffer): number {
    const bytes = Math.min(this.sendableBytes, target.length - HEADER_BYTES);
    writeFrameHeader(target, { type: MuxFrameType.data, flags: 0, id: this.#id, value: bytes });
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

  #sendWindowUpdate(flags: number, grant = 0): void {
    if (!this.#detached)
      this.#host.outbox.send(encodeFrameHeader({ type: MuxFrameType.window, flags, id: this.#id, value: grant }));
  }

  #growSendWindow(bytes: number): void {
    this.#sendWindow += bytes;
    if (this.#sendWindow > MAX_SEND_WINDOW) throw new MuxProtocolError("a window of more than 4 GiB");
    this.#host.outbox.offer(this);
  }

  #accept(payload: Buffer): void {
    if (this.#finReceived) throw new MuxProtocolError("data after the end of a stream");
    if (!this.#window.receive(payload.length)) throw new MuxProtocolError("more data than its window allows");
    if (this.#unread.length === 0) this.#waitingSince = performance.now();
    if (this.#readerWaits && this.readableFlowing) this.#unread.push(payload);
    else this.#unread.pushCopy(payload);
    this.#host.addUnreadBytes(payload.length);
    this.#deliver();
  }

  #deliver(): void {
    while (this.#readerWaits) {
      const chunk = this.#unread.shift();
      if (!chunk) break;
      this.#readerWaits = false;
      this.#waitingSince = performance.now();
      this.#host.addUnreadBytes(-chunk.length);
      const grant = this.#window.read(chunk.length, this.#waitingSince, this.#host.transportState());
      if (grant > 0 && !this.#finReceived) this.#sendWindowUpdate(0, grant);
      if (this.push(chunk)) this.#readerWaits = true;
    }
    if (this.#finReceived && this.#unread.length === 0 && !this.destroyed) {
      this.push(null);
      // This makes Node emit "end" even if nobody is reading, provided that no data is left.
      this.read(0);
    }
  }
}

const JOIN_BELOW_BYTES = 4 << 10;

/** A first-in, first-out queue of bytes. */
class ByteQueue {
  length = 0;
  /**
   * The queue is two stacks, because shifting from a long array takes time in proportion to its length. `#back` has its
   * newest chunk last, and `#front` has its oldest chunk last.
   */
  #back: Buffer[] = [];
  #front: Buffer[] = [];

  push(chunk: Buffer): void {
    if (chunk.length === 0) return;
    this.#back.push(chunk);
    this.length += chunk.length;
  }

  /**
   * Queues a copy, for bytes that may wait a long time. A view would keep its whole parent buffer alive. Tiny chunks
   * are joined, because each Buffer costs more memory than they hold.
   */
  pushCopy(chunk: Buffer): void {
    const last = this.#back.at(-1);
    const joins = last !== undefined && last.length + chunk.length < JOIN_BELOW_BYTES;
    const parts = joins ? [...this.#back.splice(-1), chunk] : [chunk];
    const copy = Buffer.allocUnsafeSlow(chunk.length + (joins ? last.length : 0));
    let at = 0;
    for (const part of parts) at += part.copy(copy, at);
    this.#back.push(copy);
    this.length += chunk.length;
  }

  /** Removes and returns the oldest chunk, or only its first `maxBytes` bytes. */
  shift(maxBytes = Number.POSITIVE_INFINITY): Buffer | undefined {
    if (this.#front.length === 0) [this.#front, this.#back] = [this.#back.reverse(), this.#front];
    const chunk = this.#front.pop();
    if (!chunk) return undefined;
    this.length -= Math.min(chunk.length, maxBytes);
    if (chunk.length <= maxBytes) return chunk;
    this.#front.push(chunk.subarray(maxBytes));
    return chunk.subarray(0, maxBytes);
  }

  /** Moves bytes into `target` until it is full or the queue is empty. */
  moveTo(target: Buffer): void {
    for (let at = 0; at < target.length && this.length > 0; )
      at += this.shift(target.length - at)?.copy(target, at) ?? 0;
  }

  clear(): void {
    this.#back = [];
    this.#front = [];
    this.length = 0;
  }
}
