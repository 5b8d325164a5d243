import { trimBlanks } from "../../routing/header-lists.ts";
import type { RequestDestination } from "../destination.ts";
import type { Dispatcher } from "../dispatcher.ts";
import { type ExchangeObserver, type MessageSide, OverrideAttempt, type RawHeaders } from "../taps.ts";
import { BodyDecoder, type BodyFraming } from "./body.ts";
import { findHeadEnd, parseResponseHead, type RequestHead } from "./head.ts";
import type { RequestStart } from "./request-reader.ts";
import { withBaggageKey, withHeaderKey, withoutH2cOffer } from "./rewrite.ts";
import type { Http1Upstream } from "./upstream.ts";

/** The state of one request and its response. */
export interface Http1Exchange {
  readonly head: RequestHead;
  readonly destination: RequestDestination;
  /** The bytes to send first: the head, plus the part of the body that arrived with it or was sent to an override. */
  initialBytes: Buffer;
  /** Whether `initialBytes` is the whole request, and sending it twice does no harm. */
  readonly repeatable: boolean;
  /** This is undefined while the upstream is being dialled. */
  upstream: Http1Upstream | undefined;
  /** Whether the caller's connection outlives this exchange. */
  persistent: boolean;
  readonly tap: ExchangeTap | undefined;
  /** This is set while an override has the request and its response may still be declined. */
  attempt: OverrideAttempt | undefined;
  /** Whether an override has already sent the caller "100 Continue". */
  sentContinue: boolean;
}

const SAFE_METHODS = new Set(["GET", "HEAD", "OPTIONS", "TRACE"]);

export function planExchange({ head, text, bytes }: RequestStart, dispatcher: Dispatcher): Http1Exchange {
  const { route, baggageKey, headerKey, observer, override } = dispatcher.choose(head.target, head.headers);
  let sent = baggageKey === undefined ? text : withBaggageKey(text, baggageKey);
  if (headerKey !== undefined) sent = withHeaderKey(sent, headerKey);
  // After an h2c upgrade we could no longer route single requests. Everyone's later requests on the connection would go
  // to this laptop, or would not get the key.
  if ((route || override || headerKey) && head.upgrade?.toLowerCase() === "h2c") sent = withoutH2cOffer(sent);
  const tap = observer && new ExchangeTap(observer, head, sent);
  tap?.requestBody(bytes.subarray(text.length));
  return {
    head,
    destination: route,
    initialBytes: sent === text ? bytes : Buffer.concat([Buffer.from(sent, "latin1"), bytes.subarray(text.length)]),
    repeatable: head.framing === 0 && SAFE_METHODS.has(head.method),
    upstream: undefined,
    persistent: head.persistent,
    tap: tap,
    attempt: OverrideAttempt.begin(override, Number(head.framing)),
    sentContinue: false,
  };
}

/**
 * Decides whether a 1xx response goes to the caller. From an override, only "100 Continue" does, because the caller may
 * be waiting for it. The usual destination's own "100 Continue" is then dropped, so that it arrives only once.
 */
export function shouldForwardInterim(exchange: Http1Exchange, text: string): boolean {
  if (statusOf(text).status !== 100) return !exchange.attempt;
  if (exchange.sentContinue) return false;
  exchange.sentContinue = exchange.attempt !== undefined;
  return true;
}

/** Returns whether the override's final response is the one to send to the caller, and if so ends the attempt. */
export function acceptOverrideResponse(exchange: Http1Exchange, attempt: OverrideAttempt, text: string): boolean {
  if (!attempt.override.accepts(statusOf(text).status, rawHeadersOf(text))) return false;
  attempt.end("answered");
  exchange.attempt = undefined;
  return true;
}

/** Parses the bytes of one exchange a second time, for an observer. The router has already validated them. */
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

  /** Must be given every byte that is sent to the caller. A head must arrive in a single call. */
  responseBytes(bytes: Buffer, responder: RequestDestination | "devtunnel"): void {
    if (this.#response) {
      this.#response(bytes);
      return;
    }
    const end = findHeadEnd(bytes, 0, bytes.length + 1);
    const text = bytes.toString("latin1", 0, end);
    const { kind, framing } = parseResponseHead(text, this.#head);
    if (kind === "interim") return;
    this.#observer.response({ ...statusOf(text), headers: rawHeadersOf(text), hasBody: framing !== 0 }, responder);
    this.#endsAtClose = framing === "until-close";
    this.#response = bodyReader(this.#observer, "answer", framing);
    this.#response(bytes.subarray(end));
  }

  /** Reports that the server closed its connection cleanly, which ends a body that has no length. */
  serverEnded(): void {
    if (this.#endsAtClose) this.#observer.end("answer", []);
  }

  close(): void {
    this.#observer.close();
  }
}

function statusOf(head: string): { status: number; reason: string } {
  const [, status, reason = ""] = /^\S+ +(\d+) ?([^\r\n]*)/.exec(head) ?? [];
  return { status: Number(status), reason };
}

function rawHeadersOf(head: string): RawHeaders {
  return head.split(/\r?\n/).slice(1).flatMap(parseHeaderLine);
}

/** A server may leave a bare CR in a header line. It is read as a space. */
function parseHeaderLine(line: string): RawHeaders {
  const colon = line.indexOf(":");
  return colon > 0 ? [line.slice(0, colon), trimBlanks(line, colon + 1)].map((text) => text.replaceAll("\r", " ")) : [];
}

function bodyReader(observer: ExchangeObserver, side: MessageSide, framing: BodyFraming): (bytes: Buffer) => void {
  const trailers: RawHeaders = [];
  const decoder = new BodyDecoder({
    data: (bytes) => observer.body(side, bytes),
    trailer: (line) => trailers.push(...parseHeaderLine(line)),
  });
  let ended = false;
  decoder.start(framing);
  return (bytes) => {
    if (ended) return;
    decoder.scan(bytes, 0);
    ended = decoder.done;
    if (ended) observer.end(side, trailers);
  };
}
