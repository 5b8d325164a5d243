import { Duplex } from "node:stream";
import { closeGracefully } from "../../splice.ts";

type Callback = (error?: Error | null) => void;

const PREFACE_BYTES = 24;
const FRAME_HEADER_BYTES = 9;
const TYPE_OFFSET = 3;
const HEADERS = 1;
const RST_STREAM = 3;
/** GOAWAY with the highest stream id and no error: "open no more streams; those on their way will be served". */
const SHUTDOWN_NOTICE = Buffer.from("000008" + "0700" + "00000000" + "7fffffff" + "00000000", "hex");

interface SessionHooks {
  isDestroyed(): boolean;
  /** Called for each RST_STREAM, before the session reads it. */
  cancelled(): void;
}

/**
 * Stands between a caller's socket and its HTTP/2 session, for what node:http2 cannot do: warn of a GOAWAY while still
 * accepting streams, and tell of a cancel before nghttp2 counts it. It also keeps new streams from a session that an
 * earlier frame of the same read has destroyed, at which Node 22 aborts the process.
 */
export class CallerSocket extends Duplex {
  readonly #socket: Duplex;
  readonly #session: SessionHooks;
  /** The bytes that are left of the frame being read, or of the preface. */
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

  /** Passes the bytes on in pieces, with a cut in each HEADERS frame. */
  readonly receive = (chunk: Buffer): void => {
    let start = 0;
    let at = this.#skip;
    while (at < chunk.length) {
      const byte = chunk[at] as number;
      const type = this.#headerBytes === TYPE_OFFSET ? byte : undefined;
      if (this.#headerBytes < TYPE_OFFSET) this.#frameLength = (this.#frameLength << 8) | byte;
      if (type === RST_STREAM) this.#session.cancelled();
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

  /** The session writes whole frames at a time, so this lands between two. Its SETTINGS must have gone first. */
  warnOfGoaway(): void {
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
