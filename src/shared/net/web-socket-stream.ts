import { Duplex } from "node:stream";
import type { WebSocket } from "ws";
import { ignoreError } from "../util/debug-log.ts";
import { UserError } from "../util/errors.ts";

const MAX_MESSAGE_BYTES = 1 << 20;

/** Both ends use these options. Compression is off, because most tunnelled data is already compressed or encrypted. */
export const WEB_SOCKET_OPTIONS = { maxPayload: MAX_MESSAGE_BYTES, perMessageDeflate: false } as const;

const BUFFER_BYTES = 256 << 10;
const ABNORMAL_CLOSURE = 1006;
/**
 * This close code is in the range that RFC 6455 leaves to applications. The close reason is a sentence for the user.
 */
const CLOSED_WITH_USER_ERROR = 4000;
const MAX_REASON_BYTES = 123;
const CLOSE_TIMEOUT_MS = 2000;

/**
 * Wraps an open WebSocket as a byte stream with backpressure, and owns it. There is no half-close, so `end` closes both
 * directions. Destroying the stream with a UserError fails the other end with the same message.
 */
export class WebSocketStream extends Duplex {
  readonly #socket: WebSocket;

  constructor(socket: WebSocket) {
    super({ allowHalfOpen: false, highWaterMark: BUFFER_BYTES });
    this.#socket = socket;
    // The other end can fail the stream at any time, even before its user has added a listener.
    this.on("error", ignoreError("using a WebSocket"));
    socket.on("message", (message: Buffer) => {
      if (!this.destroyed && !this.push(message)) socket.pause();
    });
    socket.on("error", (error) => this.destroy(error));
    socket.on("close", (code, reason) => {
      if (code === CLOSED_WITH_USER_ERROR) this.destroy(new UserError(reason.toString()));
      else if (code === ABNORMAL_CLOSURE && !this.writableEnded) this.destroy(connectionCutError());
      else this.push(null);
    });
  }

  override _read(): void {
    this.#socket.resume();
  }

  override _writev(writes: { chunk: Buffer }[], done: () => void): void {
    const [only] = writes;
    let bytes = only && writes.length === 1 ? only.chunk : Buffer.concat(writes.map(({ chunk }) => chunk));
    for (; bytes.length > MAX_MESSAGE_BYTES; bytes = bytes.subarray(MAX_MESSAGE_BYTES)) {
      this.#socket.send(bytes.subarray(0, MAX_MESSAGE_BYTES));
    }
    // A send fails only on a socket that is closing, and the "close" event then reports the reason.
    this.#socket.send(bytes, () => done());
  }

  override _final(done: () => void): void {
    this.#close();
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    if (error instanceof UserError) this.#close(CLOSED_WITH_USER_ERROR, reasonOf(error));
    else if (error || !this.writableFinished) this.#socket.terminate();
    done(error);
  }

  #close(code?: number, reason?: string): void {
    const socket = this.#socket;
    if (socket.readyState === socket.CLOSED) return;
    const timer = setTimeout(() => socket.terminate(), CLOSE_TIMEOUT_MS).unref();
    socket.once("close", () => clearTimeout(timer));
    socket.close(code, reason);
    socket.resume();
  }
}

function connectionCutError(): Error {
  return Object.assign(new Error("The tunnel's connection was cut."), { code: "ECONNRESET" });
}

function reasonOf({ message }: Error): string {
  return message.replace(/[^ -~]/g, "?").slice(0, MAX_REASON_BYTES);
}
