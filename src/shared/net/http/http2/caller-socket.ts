import { Duplex } from "node:stream";
import { closeGracefully } from "../../splice.ts";

type Callback = (error?: Error | null) => void;

const PREFACE_BYTES = 24;
const FRAME_HEADER_BYTES = 9;
const TYPE_OFFSET = 3;
const HEADERS = 1;
const RST_STREAM = 3;
/**
 * A GOAWAY frame with the highest stream id and no error. It tells the caller to open no more streams, and that those
 * already sent will be served.
 */
const SHUTDOWN_NOTICE = Buffer.from("000008" + "0700" + "00000000" + "7fffffff" + "00000000", "hex");

interface SessionHooks {
  isDestroyed(): boolean;
  /** Is called for each RST_STREAM frame, before the session reads it. */
  onCancel(): void;
}

/**
 * Sits between a caller's socket and its HTTP/2 session, to do three things that node:http2 cannot. It announces a
 * GOAWAY while the session still accepts streams. It reports a cancelled stream before nghttp2 counts it. And it keeps
 * new streams away from a session that an earlier frame of the same read has destroyed, which would make Node 22 abort
 * the process.
 */
export class CallerSocket extends Duplex {
  readonly #socket: Duplex;
  readonly #session: SessionHooks;
  /** How many bytes remain of the current frame's payload, or of the connection preface. */
  #skip = PREFACE_BYTES;
  #headerBytes = 0;
  #frameLength = 0;

  constructor(socket: Duplex, session: SessionHooks) {
    super();
    this.#socket = socket;
    this.#session = session;
    socket.on("data", this.receive);
    // A session that is closing may have stopped reading, and would never see the end.
    socket.on("end", () => setImmediate(() => this.destroy()));
    socket.on("close", () => this.destroy());
  }

  /** Passes the bytes to the session, split at each HEADERS frame so that a destroyed session gets no new stream. */
  readonly receive = (chunk: Buffer): void => {
    let start = 0;
    let at = this.#skip;
    while (at < chunk.length) {
      const byte = chunk[at] as number;
      const type = this.#headerBytes === TYPE_OFFSET ? byte : undefined;
      if (this.#headerBytes < TYPE_OFFSET) this.#frameLength = (this.#frameLength << 8) | byte;
      if (type === RST_STREAM) this.#session.onCancel();
      if (type === HEADERS && at > start) {
        this.#pass(chunk.subarray(start, at));
        start = at;
      }
      at++;
      if (++this.#headerBytes < FRAME_HEADER_BYTES) continue;
      at += this.#frameLength;
      this.#headerBytes = 0;
      this.#frameLength = 0;
    }
    this.#skip = at - chunk.length;
    this.#pass(chunk.subarray(start));
  };

  /**
   * Sends the shutdown notice. The session writes only whole frames, so the notice lands between two of them. The
   * session's SETTINGS frame must already have been sent.
   */
  sendShutdownNotice(): void {
    if (this.writable) this.write(SHUTDOWN_NOTICE);
  }

  override read(size?: number): Buffer | null {
    return this.#session.isDestroyed() ? null : super.read(size);
  }

  override _read(): void {
    this.#socket.resume();
  }

  override _writev(chunks: { chunk: Buffer }[], callback: Callback): void {
    this.#socket.cork();
    for (const { chunk } of chunks) this.#socket.write(chunk);
    this.#socket.uncork();
    if (this.#socket.writableNeedDrain) this.#socket.once("drain", callback);
    else callback();
  }

  override _final(callback: Callback): void {
    closeGracefully(this.#socket);
    callback();
  }

  override _destroy(error: Error | null, callback: Callback): void {
    this.#socket.off("data", this.receive);
    closeGracefully(this.#socket);
    callback(error);
  }

  #pass(piece: Buffer): void {
    if (!this.#session.isDestroyed() && !this.push(piece)) this.#socket.pause();
  }
}
