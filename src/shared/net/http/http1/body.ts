import { MAX_CHUNK_LINE_BYTES, MAX_HEAD_BYTES } from "../limits.ts";
import { MalformedHttpError } from "./malformed.ts";

/** How the end of a body is marked: by a length in bytes, by the last chunk, or by closing the connection. */
export type BodyFraming = number | "chunked" | "until-close";

/** The `data` state counts bytes. The states `size`, `chunk-end` and `trailer` each read one line. */
type State = "data" | "size" | "chunk-end" | "trailer" | "done";

const LF = 10;
const SIZE_LINE = /^0*([\da-f]{1,13})[ \t]*(?:;[^\0\r\n]*)?\r\n$/i;
const LENIENT_SIZE_LINE = /^0*([\da-f]{1,13})[ \t]*[;\r\n]/i;
const TRAILER_LINE = /^[\w!#$%&'*+.^`|~-]+:[^\0\r\n]*\r\n$/;

/** Receives the content of a body, without its chunk framing. */
interface BodyListener {
  data(bytes: Buffer): void;
  trailer(line: string): void;
}

/** Finds where a body ends while its bytes stream past. It buffers nothing but an unfinished line of chunk framing. */
export class BodyDecoder {
  readonly #listener: BodyListener | undefined;
  readonly #lenient: boolean;
  #state: State = "done";
  #chunked = false;
  #remaining = 0;
  #line = "";
  #trailerBytes = 0;

  /**
   * `lenient` accepts a bare LF as a line ending, and leaves the trailer lines for the listener to check. It is for a
   * body that is only read, such as a recording that was saved in an editor. Never use it for bytes that are forwarded,
   * because the next server could then find another end of the body than we did.
   */
  constructor(listener?: BodyListener, { lenient = false } = {}) {
    this.#listener = listener;
    this.#lenient = lenient;
  }

  get done(): boolean {
    return this.#state === "done";
  }

  start(framing: BodyFraming): void {
    this.#chunked = framing === "chunked";
    this.#state = this.#chunked ? "size" : framing === 0 ? "done" : "data";
    this.#remaining = typeof framing === "number" ? framing : Number.POSITIVE_INFINITY;
    this.#line = "";
    this.#trailerBytes = 0;
  }

  /**
   * Reads `bytes` from `start`, and returns the offset at which they stop belonging to the body. Throws
   * MalformedHttpError.
   */
  scan(bytes: Buffer, start: number): number {
    let at = start;
    while (at < bytes.length && this.#state !== "done") {
      at = this.#state === "data" ? this.#readData(bytes, at) : this.#readLine(bytes, at);
    }
    return at;
  }

  #readData(bytes: Buffer, at: number): number {
    const taken = Math.min(this.#remaining, bytes.length - at);
    this.#remaining -= taken;
    this.#listener?.data(bytes.subarray(at, at + taken));
    if (this.#remaining === 0) this.#state = this.#chunked ? "chunk-end" : "done";
    return at + taken;
  }

  #readLine(bytes: Buffer, at: number): number {
    const lineFeed = bytes.indexOf(LF, at);
    const end = lineFeed < 0 ? bytes.length : lineFeed + 1;
    const line = this.#line + bytes.toString("latin1", at, end);
    this.#checkPartialLine(line);
    this.#line = lineFeed < 0 ? line : "";
    if (lineFeed >= 0) this.#state = this.#afterLine(line);
    return end;
  }

  #checkPartialLine(line: string): void {
    if (this.#state === "chunk-end" && !"\r\n".startsWith(line) && !this.#isEmptyLine(line)) {
      throw new MalformedHttpError("a chunk does not end where its size says");
    }
    if (this.#state === "size" && line.length > MAX_CHUNK_LINE_BYTES) {
      throw new MalformedHttpError(`the size line of a chunk is over ${MAX_CHUNK_LINE_BYTES >> 10} KiB`);
    }
    if (this.#trailerBytes + line.length > MAX_HEAD_BYTES) {
      throw new MalformedHttpError(`its trailers are over ${MAX_HEAD_BYTES >> 10} KiB`, 431);
    }
  }

  #afterLine(line: string): State {
    if (this.#state === "chunk-end") return "size";
    if (this.#state === "size") {
      const digits = (this.#lenient ? LENIENT_SIZE_LINE : SIZE_LINE).exec(line)?.[1];
      if (digits === undefined) throw new MalformedHttpError("the size line of a chunk is not valid");
      this.#remaining = Number.parseInt(digits, 16);
      return this.#remaining > 0 ? "data" : "trailer";
    }
    if (this.#isEmptyLine(line)) return "done";
    if (!this.#lenient && !TRAILER_LINE.test(line)) {
      throw new MalformedHttpError('a trailer is not "name: value" with CRLF at its end');
    }
    this.#trailerBytes += line.length;
    this.#listener?.trailer(line.replace(/\r?\n$/, ""));
    return "trailer";
  }

  #isEmptyLine(line: string): boolean {
    return line === "\r\n" || (this.#lenient && line === "\n");
  }
}
