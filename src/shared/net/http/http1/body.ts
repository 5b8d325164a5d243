import { MAX_CHUNK_LINE_BYTES, MAX_HEAD_BYTES } from "../limits.ts";
import { Malformed } from "./malformed.ts";

/** How a body's end is known: by its length, by its last chunk, or by the end of the connection. */
export type Framing = number | "chunked" | "until-close";

/** `data` counts bytes; the other three read a line. */
type State = "data" | "size" | "chunk-end" | "trailer" | "done";

const LF = 10;
const SIZE_LINE = /^0*([\da-f]{1,13})[ \t]*(?:;[^\0\r\n]*)?\r\n$/i;
const TRAILER_LINE = /^[\w!#$%&'*+.^`|~-]+:[^\0\r\n]*\r\n$/;

/** Hears what is within the framing. */
interface BodyContent {
  data(bytes: Buffer): void;
  trailer(line: string): void;
}

/** Finds where a body ends, as its bytes go by. It keeps none but an unfinished line of chunk framing. */
export class BodyScanner {
  readonly #content: BodyContent | undefined;
  #state: State = "done";
  #chunked = false;
  #remaining = 0;
  #line = "";
  #trailerBytes = 0;

  constructor(content?: BodyContent) {
    this.#content = content;
  }

  get done(): boolean {
    return this.#state === "done";
  }

  start(framing: Framing): void {
    this.#chunked = framing === "chunked";
    this.#state = this.#chunked ? "size" : framing === 0 ? "done" : "data";
    this.#remaining = typeof framing === "number" ? framing : Number.POSITIVE_INFINITY;
    this.#line = "";
    this.#trailerBytes = 0;
  }

  /** The offset up to which `bytes` belong to the body, from `start` on. Throws Malformed. */
  scan(bytes: Buffer, start: number): number {
    let at = start;
    while (at < bytes.length && this.#state !== "done") {
      at = this.#state === "data" ? this.#skipData(bytes, at) : this.#readLine(bytes, at);
    }
    return at;
  }

  #skipData(bytes: Buffer, at: number): number {
    const taken = Math.min(this.#remaining, bytes.length - at);
    this.#remaining -= taken;
    this.#content?.data(bytes.subarray(at, at + taken));
    if (this.#remaining === 0) this.#state = this.#chunked ? "chunk-end" : "done";
    return at + taken;
  }

  #readLine(bytes: Buffer, at: number): number {
    const feed = bytes.indexOf(LF, at);
    const end = feed < 0 ? bytes.length : feed + 1;
    const line = this.#line + bytes.toString("latin1", at, end);
    this.#checkSoFar(line);
    this.#line = feed < 0 ? line : "";
    if (feed >= 0) this.#state = this.#afterLine(line);
    return end;
  }

  #checkSoFar(line: string): void {
    if (this.#state === "chunk-end" && !"\r\n".startsWith(line)) {
      throw new Malformed("a chunk does not end where its size says");
    }
    if (this.#state === "size" && line.length > MAX_CHUNK_LINE_BYTES) {
      throw new Malformed(`the size line of a chunk is over ${MAX_CHUNK_LINE_BYTES >> 10} KiB`);
    }
    if (this.#trailerBytes + line.length > MAX_HEAD_BYTES) {
      throw new Malformed(`its trailers are over ${MAX_HEAD_BYTES >> 10} KiB`, 431);
    }
  }

  #afterLine(line: string): State {
    if (this.#state === "chunk-end") return "size";
    if (this.#state === "size") {
      const digits = SIZE_LINE.exec(line)?.[1];
      if (digits === undefined) throw new Malformed("the size line of a chunk is not valid");
      this.#remaining = Number.parseInt(digits, 16);
      return this.#remaining > 0 ? "data" : "trailer";
    }
    if (line === "\r\n") return "done";
    if (!TRAILER_LINE.test(line)) throw new Malformed('a trailer is not "name: value" with CRLF at its end');
    this.#trailerBytes += line.length;
    this.#content?.trailer(line.slice(0, -2));
    return "trailer";
  }
}
