import { Duplex } from "node:stream";
import type { WebSocket } from "ws";
import { UserError } from "../util/errors.ts";

const MAX_MESSAGE_BYTES = 1 << 20;

/** For both ends. What a tunnel carries is mostly compressed or encrypted already. */
export const WEB_SOCKET_OPTIONS = { maxPayload: MAX_MESSAGE_BYTES, perMessageDeflate: false } as const;

const BUFFER_BYTES = 256 << 10;
const ABNORMAL_CLOSURE = 1006;
/** In the range that RFC 6455 leaves to applications. Its reason is a sentence for the user. */
const CLOSED_WITH_USER_ERROR = 4000;
const MAX_REASON_BYTES = 123;
const CLOSE_TIMEOUT_MS = 2000;

/**
 * An open WebSocket as a byte stream with backpressure, which owns it. There is no half-close: `end` closes both ways.
 * Destroying it with a UserError fails the other end with the same message.
 */
export class WebSocketStream extends Duplex {
  readonly #socket: WebSocket;

  constructor(socket: WebSocket) {
    super({ allowHalfOpen: false, highWaterMark: BUFFER_BYTES });
    this.#socket = socket;
    // The other end can fail it at any time, also before its user listens.
    this.on("error", () => {});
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
    // A send fails only on a socket that is closing, and its close event tells why.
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
