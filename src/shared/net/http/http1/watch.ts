import { trimBlanks } from "../../routing/header-lists.ts";
import type { RequestDestination } from "../dispatcher.ts";
import type { ExchangeObserver, MessageSide, RawHeaders } from "../taps.ts";
import { BodyDecoder, type BodyFraming } from "./body.ts";
import { findHeadEnd, parseResponseHead, type RequestHead } from "./head.ts";

/** Reads the bytes of one exchange a second time, for an observer. They have passed the router's checks by then. */
export class ExchangeTap {
  readonly #observer: ExchangeObserver;
  readonly #head: RequestHead;
  readonly #request: (bytes: Buffer) => void;
  #response: ((bytes: Buffer) => void) | undefined;
  #endsAtClose = false;

  constructor(observer: ExchangeObserver, head: RequestHead, text: string) {
    const { method, target, framing } = head;
    const protocol = text[text.indexOf("\r") - 1] === "0" ? "HTTP/1.0" : "HTTP/1.1";
    this.#observer = observer;
    this.#head = head;
    observer.request({ protocol, method, target, headers: rawHeadersOf(text), hasBody: framing !== 0 });
    this.#request = bodyReader(observer, "request", framing);
  }

  requestBody(bytes: Buffer): void {
    this.#request(bytes);
  }

  /** Takes all that the caller is sent. A head must come in one piece. */
  responseBytes(bytes: Buffer, by: RequestDestination | "devtunnel"): void {
    if (this.#response) {
      this.#response(bytes);
      return;
    }
    const end = findHeadEnd(bytes, 0, bytes.length + 1);
    const text = bytes.toString("latin1", 0, end);
    const { kind, framing } = parseResponseHead(text, this.#head);
    if (kind === "interim") return;
    this.#observer.response({ ...statusOf(text), headers: rawHeadersOf(text), hasBody: framing !== 0 }, by);
    this.#endsAtClose = framing === "until-close";
    this.#response = bodyReader(this.#observer, "answer", framing);
    this.#response(bytes.subarray(end));
  }

  /** The server has closed its connection in good order. */
  serverEnded(): void {
    if (this.#endsAtClose) this.#observer.end("answer", []);
  }

  close(): void {
    this.#observer.close();
  }
}

export function statusOf(head: string): { status: number; reason: string } {
  const [, status, reason = ""] = /^\S+ +(\d+) ?([^\r\n]*)/.exec(head) ?? [];
  return { status: Number(status), reason };
}

export function rawHeadersOf(head: string): RawHeaders {
  return head.split(/\r?\n/).slice(1).flatMap(parseHeaderLine);
}

/** A server may leave a bare CR in a line, which stands for a space. */
function parseHeaderLine(line: string): RawHeaders {
  const colon = line.indexOf(":");
  return colon > 0 ? [line.slice(0, colon), trimBlanks(line, colon + 1)].map((text) => text.replaceAll("\r", " ")) : [];
}

function bodyReader(observer: ExchangeObserver, side: MessageSide, framing: BodyFraming): (bytes: Buffer) => void {
  const trailers: RawHeaders = [];
  const scanner = new BodyDecoder({
    data: (bytes) => observer.body(side, bytes),
    trailer: (line) => trailers.push(...parseHeaderLine(line)),
  });
  let ended = false;
  scanner.start(framing);
  return (bytes) => {
    if (ended) return;
    scanner.scan(bytes, 0);
    ended = scanner.done;
    if (ended) observer.end(side, trailers);
  };
}
