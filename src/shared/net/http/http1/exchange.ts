import { trimBlanks } from "../../routing/header-lists.ts";
import type { Dispatcher, RequestDestination } from "../dispatcher.ts";
import { type ExchangeObserver, type MessageSide, OverrideAttempt, type RawHeaders } from "../taps.ts";
import { BodyDecoder, type BodyFraming } from "./body.ts";
import { findHeadEnd, parseResponseHead, type RequestHead } from "./head.ts";
import type { RequestStart } from "./request-reader.ts";
import { withBaggageKey, withHeaderKey, withoutH2cOffer } from "./rewrite.ts";
import type { Http1Upstream } from "./upstream.ts";

/** One request and its answer. */
export interface Http1Exchange {
  readonly head: RequestHead;
  readonly destination: RequestDestination;
  /** What to send first: the head, and as much of the body as came with it, or went to an override. */
  initialBytes: Buffer;
  /** Whether `opening` is the whole request, and sending it twice does no harm. */
  readonly repeatable: boolean;
  /** Undefined while it is being dialled. */
  upstream: Http1Upstream | undefined;
  /** Whether the caller's connection outlives this exchange. */
  persistent: boolean;
  readonly tap: ExchangeTap | undefined;
  /** While an override has the request, and its answer may yet be declined. */
  attempt: OverrideAttempt | undefined;
  /** Whether an override has told the caller to send its body. */
  sentContinue: boolean;
}

const SAFE_METHODS = new Set(["GET", "HEAD", "OPTIONS", "TRACE"]);

export function planExchange({ head, text, bytes }: RequestStart, dispatcher: Dispatcher): Http1Exchange {
  const { route, baggageKey, headerKey, observer, override } = dispatcher.choose(head.target, head.headers);
  let sent = baggageKey === undefined ? text : withBaggageKey(text, baggageKey);
  if (headerKey !== undefined) sent = withHeaderKey(sent, headerKey);
  // Once upgraded, the connection would take everyone's later requests to this laptop, or leave them without the key.
  if ((route || override || headerKey) && head.upgrade?.toLowerCase() === "h2c") sent = withoutH2cOffer(sent);
  const watch = observer && new ExchangeTap(observer, head, sent);
  watch?.requestBody(bytes.subarray(text.length));
  return {
    head,
    destination: route,
    initialBytes: sent === text ? bytes : Buffer.concat([Buffer.from(sent, "latin1"), bytes.subarray(text.length)]),
    repeatable: head.framing === 0 && SAFE_METHODS.has(head.method),
    upstream: undefined,
    persistent: head.persistent,
    tap: watch,
    attempt: OverrideAttempt.begin(override, Number(head.framing)),
    sentContinue: false,
  };
}

/** Of an override's interim answers the caller gets only the one that it may be waiting for, and that only once. */
export function shouldForwardInterim(exchange: Http1Exchange, text: string): boolean {
  if (statusOf(text).status !== 100) return !exchange.attempt;
  if (exchange.sentContinue) return false;
  exchange.sentContinue = exchange.attempt !== undefined;
  return true;
}

/** Ends the trial if this final answer is the override's own. */
export function acceptOverrideResponse(exchange: Http1Exchange, trial: OverrideAttempt, text: string): boolean {
  if (!trial.override.accepts(statusOf(text).status, rawHeadersOf(text))) return false;
  trial.end("answered");
  exchange.attempt = undefined;
  return true;
}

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
