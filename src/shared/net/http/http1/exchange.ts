import type { Dispatcher, RequestDestination } from "../dispatcher.ts";
import { OverrideAttempt } from "../trial.ts";
import type { RequestHead } from "./head.ts";
import type { RequestStart } from "./request-reader.ts";
import { withBaggageKey, withHeaderKey, withoutH2cOffer } from "./rewrite.ts";
import type { Http1Upstream } from "./upstream.ts";
import { ExchangeTap, rawHeadersOf, statusOf } from "./watch.ts";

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
