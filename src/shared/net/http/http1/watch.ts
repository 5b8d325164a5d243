import { trimmed } from "../../routing/lists.ts";
import type { Destination } from "../dispatcher.ts";
import type { Fields, Observer, Side } from "../taps.ts";
import { BodyScanner, type Framing } from "./body.ts";
import { headEnd, parseAnswerHead, type RequestHead } from "./head.ts";

/** Reads the bytes of one exchange a second time, for an observer. They have passed the router's checks by then. */
export class Watch {
  readonly #observer: Observer;
  readonly #head: RequestHead;
  readonly #request: (bytes: Buffer) => void;
  #answer: ((bytes: Buffer) => void) | undefined;
  #endsAtClose = false;

  constructor(observer: Observer, head: RequestHead, text: string) {
    const { method, target, framing } = head;
    const protocol = text[text.indexOf("\r") - 1] === "0" ? "HTTP/1.0" : "HTTP/1.1";
    this.#observer = observer;
    this.#head = head;
    observer.request({ protocol, method, target, headers: fieldsOf(text), hasBody: framing !== 0 });
    this.#request = bodyReader(observer, "request", framing);
  }

  requestBody(bytes: Buffer): void {
    this.#request(bytes);
  }

  /** Takes all that the caller is sent. A head must come in one piece. */
  answerBytes(bytes: Buffer, by: Destination | "devtunnel"): void {
    if (this.#answer) {
      this.#answer(bytes);
      return;
    }
    const end = headEnd(bytes, 0, bytes.length + 1);
    const text = bytes.toString("latin1", 0, end);
    const { kind, framing } = parseAnswerHead(text, this.#head);
    if (kind === "interim") return;
    this.#observer.answer({ ...statusOf(text), headers: fieldsOf(text), hasBody: framing !== 0 }, by);
    this.#endsAtClose = framing === "until-close";
    this.#answer = bodyReader(this.#observer, "answer", framing);
    this.#answer(bytes.subarray(end));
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

export function fieldsOf(head: string): Fields {
  return head.split(/\r?\n/).slice(1).flatMap(fieldOf);
}

/** A server may leave a bare CR in a line, which stands for a space. */
function fieldOf(line: string): Fields {
  const colon = line.indexOf(":");
  return colon > 0 ? [line.slice(0, colon), trimmed(line, colon + 1)].map((text) => text.replaceAll("\r", " ")) : [];
}

function bodyReader(observer: Observer, side: Side, framing: Framing): (bytes: Buffer) => void {
  const trailers: Fields = [];
  const scanner = new BodyScanner({
    data: (bytes) => observer.body(side, bytes),
    trailer: (line) => trailers.push(...fieldOf(line)),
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
