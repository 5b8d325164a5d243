import { BodyDecoder } from "./body.ts";
import { findHeadEnd, parseRequestHead, type RequestHead } from "./head.ts";

export interface RequestStart {
  head: RequestHead;
  /** The head as it was received, decoded as Latin-1. */
  text: string;
  /** The head, plus the part of the body that arrived with it. */
  bytes: Buffer;
}

const EMPTY: Buffer = Buffer.alloc(0);

/** Splits a caller's bytes into requests. `takeStart` and `takeBody` throw MalformedHttpError. */
export class RequestReader {
  readonly #body = new BodyDecoder();
  #bytes = EMPTY;
  #searched = 0;

  get isEmpty(): boolean {
    return this.#bytes.length === 0;
  }

  /** Whether the whole body of the latest request has been taken. */
  get bodyDone(): boolean {
    return this.#body.done;
  }

  push(chunk: Buffer): void {
    this.#bytes = this.isEmpty ? chunk : Buffer.concat([this.#bytes, chunk]);
  }

  /** Takes the start of the next request, or returns undefined while its head is incomplete. */
  takeStart(): RequestStart | undefined {
    this.#skipBlankLines();
    const end = findHeadEnd(this.#bytes, this.#searched);
    this.#searched = end < 0 ? this.#bytes.length : 0;
    if (end < 0) return undefined;
    const text = this.#bytes.toString("latin1", 0, end);
    const head = parseRequestHead(text);
    this.#body.start(head.framing);
    return { head, text, bytes: this.#take(this.#body.scan(this.#bytes, end)) };
  }

  takeBody(): Buffer {
    return this.#take(this.#body.scan(this.#bytes, 0));
  }

  takeAll(): Buffer {
    return this.#take(this.#bytes.length);
  }

  /** Some clients send an extra CRLF after a body. */
  #skipBlankLines(): void {
    let blank = 0;
    while (this.#bytes[blank] === 13 || this.#bytes[blank] === 10) blank++;
    if (blank > 0) this.#take(blank);
  }

  #take(length: number): Buffer {
    const bytes = this.#bytes;
    this.#bytes = length === bytes.length ? EMPTY : bytes.subarray(length);
    return length === bytes.length ? bytes : bytes.subarray(0, length);
  }
}
