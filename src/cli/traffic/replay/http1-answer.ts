import { BodyCollector } from "../../../shared/net/content/body.ts";
import { Unchunker } from "../../../shared/net/content/chunks.ts";
import { parseHeaderLines } from "../../../shared/net/content/wire-format.ts";
import {
  findHeadEnd,
  parseResponseHead,
  type RequestHead,
  type ResponseHead,
} from "../../../shared/net/http/http1/head.ts";
import { MalformedHttpError } from "../../../shared/net/http/http1/malformed.ts";
import type { ComparableResponse } from "../diff/diff.ts";

/** Reads the final answer to one request, as its bytes come. It throws Malformed. */
export class ResponseReader {
  /** Known once the head is whole. */
  head: ComparableResponse | undefined;
  began = false;
  readonly #request: RequestHead;
  readonly #collector = new BodyCollector();
  readonly #unchunker = new Unchunker();
  #framed: ResponseHead | undefined;
  #held: Buffer = Buffer.alloc(0);
  #bodyBytes = 0;

  constructor(request: RequestHead) {
    this.#request = request;
  }

  /** Whether the connection is fit for another request, now that the answer is whole. */
  get persistent(): boolean {
    const framed = this.#framed;
    return framed?.persistent === true && (framed.framing === "chunked" || framed.framing === this.#bodyBytes);
  }

  /** Returns the answer once it is whole. */
  push(bytes: Buffer): ComparableResponse | undefined {
    this.began = true;
    const body = this.#framed ? bytes : this.#readHeads(bytes);
    const framing = this.#framed?.framing;
    if (framing === undefined) return undefined;
    if (framing === "chunked") {
      for (const data of this.#unchunker.push(body)) this.#collector.write(data);
      return this.#unchunker.done ? this.#complete() : undefined;
    }
    const length = framing === "until-close" ? Number.POSITIVE_INFINITY : framing;
    this.#collector.write(body.subarray(0, Math.min(body.length, length - this.#bodyBytes)));
    this.#bodyBytes += body.length;
    return this.#bodyBytes >= length ? this.#complete() : undefined;
  }

  /** The server has hung up. Returns the answer if that is how it ends. */
  end(): ComparableResponse | undefined {
    return this.#framed?.framing === "until-close" ? this.#complete() : undefined;
  }

  /** Returns what follows them. */
  #readHeads(bytes: Buffer): Buffer {
    this.#held = Buffer.concat([this.#held, bytes]);
    while (!this.#framed) {
      if (!"HTTP/".startsWith(this.#held.toString("latin1", 0, 5))) throw new MalformedHttpError("it is not HTTP/1");
      const end = findHeadEnd(this.#held, 0);
      if (end < 0) break;
      const text = this.#held.toString("latin1", 0, end);
      this.#held = this.#held.subarray(end);
      const framed = parseResponseHead(text, this.#request);
      if (framed.kind === "interim") continue;
      const [statusLine = "", ...lines] = text.split(/\r?\n/);
      const headers = parseHeaderLines(lines);
      if (!headers) throw new MalformedHttpError('a header line is not "name: value"');
      this.head = { status: Number(statusLine.split(/ +/)[1]), headers, trailers: [] };
      this.#framed = framed;
    }
    return this.#held;
  }

  #complete(): ComparableResponse | undefined {
    return this.head && { ...this.head, trailers: this.#unchunker.trailers, body: this.#collector.end() };
  }
}
