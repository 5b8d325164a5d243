import type { HeaderPair } from "../http/headers.ts";
import { MalformedHttpError } from "../http/http1/malformed.ts";
import { MAX_HEAD_BYTES } from "../http/limits.ts";
import { parseHeaderLines } from "./wire-format.ts";

const LF = 10;

/** Takes the framing off a chunked body, as its bytes come. */
export class Unchunker {
  trailers: HeaderPair[] = [];
  #next: "size" | "chunk-end" | "trailer" | "nothing" = "size";
  #remaining = 0;
  #text = "";

  get done(): boolean {
    return this.#next === "nothing";
  }

  /** The parts of `bytes` that are data. Throws Malformed. */
  push(bytes: Buffer): Buffer[] {
    const data: Buffer[] = [];
    for (let at = 0; at < bytes.length && !this.done; ) {
      if (this.#remaining > 0) {
        const part = bytes.subarray(at, at + this.#remaining);
        data.push(part);
        this.#remaining -= part.length;
        at += part.length;
        continue;
      }
      const end = bytes.indexOf(LF, at) + 1 || bytes.length;
      this.#text += bytes.toString("latin1", at, end);
      at = end;
      if (this.#text.length > MAX_HEAD_BYTES)
        throw new MalformedHttpError("a chunk's size line or the trailers are too long");
      if (bytes[end - 1] === LF) this.#endLine();
    }
    return data;
  }

  #endLine(): void {
    if (this.#next === "trailer") {
      if (!/(?:^|\n)\r?\n$/.test(this.#text)) return;
      const trailers = parseHeaderLines(this.#text.split(/\r?\n/));
      if (!trailers) throw new MalformedHttpError('a trailer is not "name: value"');
      this.trailers = trailers;
      this.#next = "nothing";
    } else if (this.#next === "chunk-end") {
      if (!/^\r?\n$/.test(this.#text)) throw new MalformedHttpError("a chunk does not end where its size says");
      this.#next = "size";
    } else {
      const digits = /^0*([\da-f]{1,13})[ \t]*[;\r\n]/i.exec(this.#text)?.[1];
      if (digits === undefined) throw new MalformedHttpError("the size line of a chunk is not valid");
      this.#remaining = Number.parseInt(digits, 16);
      this.#next = this.#remaining > 0 ? "chunk-end" : "trailer";
    }
    this.#text = "";
  }
}
