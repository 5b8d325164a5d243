import {
  type ClientHttp2Stream,
  constants,
  type IncomingHttpHeaders,
  type OutgoingHttpHeaders,
  type ServerHttp2Stream,
  type ServerStreamResponseOptions,
} from "node:http2";
import { messageOf } from "../../../util/errors.ts";
import { describeDestination, isLaptopGone, type RequestDestination } from "../dispatcher.ts";
import {
  type ExchangeObserver,
  type MessageSide,
  type ObservedRequestHead,
  type ObservedResponseHead,
  OverrideAttempt,
  type OverrideOutcome,
  type RawHeaders,
  type RequestTaps,
} from "../taps.ts";
import { type BodyListener, BodyPipe } from "./body-pipe.ts";
import { forwardableHeaders, grpcUnavailable, isGrpc } from "./headers.ts";
import type { Http2Upstream, Http2UpstreamPool } from "./upstream.ts";

const { NGHTTP2_CANCEL, NGHTTP2_FLAG_END_STREAM, NGHTTP2_INTERNAL_ERROR, NGHTTP2_REFUSED_STREAM } = constants;

const BAD_GATEWAY = {
  ":status": 502,
  "content-type": "text/plain; charset=utf-8",
  "x-content-type-options": "nosniff",
};

/** One stream of a caller, passed to its destination and back. */
export class Http2Exchange {
  readonly #caller: ServerHttp2Stream;
  readonly #headers: OutgoingHttpHeaders;
  readonly #pool: Http2UpstreamPool;
  readonly #request: BodyPipe;
  readonly #route: RequestDestination;
  #server: ClientHttp2Stream | undefined;
  #response: BodyPipe | undefined;
  #mayRepeat: boolean;
  #observer: ExchangeObserver | undefined;
  /** While an override has the request, and its answer may yet be declined. */
  #attempt: OverrideAttempt | undefined;
  /** The body that went to an override, until it has been sent again. */
  #bufferedBody: Buffer[] | undefined;
  #sentContinue = false;

  constructor(
    caller: ServerHttp2Stream,
    headers: OutgoingHttpHeaders,
    pool: Http2UpstreamPool,
    route: RequestDestination,
  ) {
    this.#caller = caller;
    this.#headers = headers;
    this.#pool = pool;
    this.#route = route;
    this.#request = new BodyPipe(caller);
    this.#mayRepeat = caller.endAfterHeaders;
    caller.on("aborted", this.#callerClosed).once("close", this.#callerClosed);
  }

  begin({ observer, override }: RequestTaps): void {
    if (observer) this.#observe(observer);
    this.#attempt = override && OverrideAttempt.begin(override, Number(this.#headers["content-length"]));
    if (this.#attempt) {
      this.#caller.pause().on("data", (chunk: Buffer) => {
        if (this.#attempt?.buffer(chunk) === false) this.#fallThrough("tooLarge");
      });
    }
    const destination = this.#attempt?.override ?? this.#route;
    // By then, Node has announced any trailers that came in the head's packet.
    process.nextTick(() => this.#send(destination));
  }

  #observe(observer: ExchangeObserver): void {
    const hasBody = !this.#caller.endAfterHeaders;
    this.#observer = observer;
    observer.request(observedRequest(this.#headers, hasBody));
    if (hasBody) this.#request.observe(bodyListener(observer, "request"));
    else observer.end("request", []);
    this.#caller.on("close", () => observer.close());
  }

  /** Never rejects: a failure is told to the caller. */
  async #send(destination: RequestDestination): Promise<void> {
    try {
      while (!this.#isOver) {
        const upstream = this.#pool.find(destination);
        if (upstream) return this.#sendOn(upstream, destination);
        await this.#pool.open(destination);
      }
    } catch (error) {
      if (this.#attempt) this.#fallThrough("failed");
      else if (destination && isLaptopGone(error)) await this.#send(undefined);
      else this.#fail(messageOf(error));
    }
  }

  get #isOver(): boolean {
    return this.#caller.closed || this.#caller.destroyed;
  }

  #sendOn(upstream: Http2Upstream, destination: RequestDestination): void {
    const { endAfterHeaders } = this.#caller;
    const whole = this.#attempt || this.#bufferedBody ? undefined : this.#request.takeWhole();
    const sending = { endStream: endAfterHeaders, waitForTrailers: !endAfterHeaders && !whole };
    const server = upstream.request(this.#headers, sending, () => answer.flushIfEnded());
    const answer = new BodyPipe(server);
    this.#server = server;
    this.#response = answer;
    server.on("headers", (joined: IncomingHttpHeaders, _flags: number, raw: string[]) => {
      if (server !== this.#server || !this.#shouldForwardInterim(Number(joined[":status"]))) return;
      this.#trySend(() => this.#caller.additionalHeaders(forwardableHeaders(joined, raw)));
    });
    server.on("response", (joined: IncomingHttpHeaders, flags: number, raw: string[]) => {
      if (server !== this.#server || !this.#acceptResponse(joined)) return;
      this.#trySend(() => {
        this.#respond(forwardableHeaders(joined, raw), (flags & NGHTTP2_FLAG_END_STREAM) !== 0, destination);
        if (this.#observer) answer.observe(bodyListener(this.#observer, "answer"));
        answer.start(this.#caller, this.#resetBothStreams);
        if (this.#caller.writableEnded) answer.finish();
      });
    });
    server.on("close", () => this.#serverClosed(server, upstream, destination));
    if (whole) server.end(whole);
    if (endAfterHeaders || whole) this.#caller.resume();
    else this.#request.start(server, this.#resetBothStreams, this.#bufferedBody);
    this.#bufferedBody = undefined;
  }

  /** Of an override's interim answers the caller gets only the one that it may be waiting for, and that only once. */
  #shouldForwardInterim(status: number): boolean {
    if (status !== 100) return !this.#attempt;
    if (this.#sentContinue) return false;
    this.#sentContinue = this.#attempt !== undefined;
    return true;
  }

  /** A final answer ends a trial, one way or the other. */
  #acceptResponse(headers: IncomingHttpHeaders): boolean {
    if (!this.#attempt) return true;
    const isAccepted = this.#attempt.override.accepts(Number(headers[":status"]), rawHeadersOf(headers));
    if (isAccepted) this.#endAttempt("answered");
    else this.#fallThrough("declined");
    return isAccepted;
  }

  /** Takes the request away from its override, and sends all that has come of it to its usual destination. */
  #fallThrough(outcome: OverrideOutcome): void {
    const server = this.#server;
    this.#server = undefined;
    this.#response = undefined;
    this.#request.stop();
    server?.resume().close(NGHTTP2_CANCEL);
    this.#bufferedBody = this.#endAttempt(outcome);
    void this.#send(this.#route);
  }

  #endAttempt(outcome?: OverrideOutcome): Buffer[] | undefined {
    const held = this.#attempt?.end(outcome);
    this.#attempt = undefined;
    return held;
  }

  #serverClosed(server: ClientHttp2Stream, upstream: Http2Upstream, destination: RequestDestination): void {
    const { rstCode } = server;
    if (this.#isOver || server !== this.#server) return;
    if (this.#attempt) this.#fallThrough("failed");
    else if (this.#caller.headersSent && this.#response?.complete) this.#discardRequest();
    else if (this.#mayRepeat && !this.#caller.headersSent && this.#isRepeatable(rstCode, upstream)) {
      this.#mayRepeat = false;
      void this.#send(destination);
    } else if (upstream.lost && rstCode !== NGHTTP2_REFUSED_STREAM) {
      this.#fail(`${describeDestination(destination)} closed the connection before it had answered in full.`);
    } else this.#caller.close(rstCode || NGHTTP2_INTERNAL_ERROR);
  }

  #isRepeatable(rstCode: number, upstream: Http2Upstream): boolean {
    const method = this.#headers[":method"];
    return rstCode === NGHTTP2_REFUSED_STREAM || (upstream.lost && (method === "GET" || method === "HEAD"));
  }

  readonly #callerClosed = (): void => {
    this.#endAttempt();
    const endedWell = this.#response?.complete && this.#request.complete;
    if (!endedWell) this.#server?.close(this.#caller.rstCode || NGHTTP2_CANCEL);
    this.#caller.resume();
  };

  /** The answer is complete and the request is not. Once the answer is out, the caller is told to send no more. */
  #discardRequest(): void {
    const caller = this.#caller;
    caller.on("data", () => caller.state.localClose && !caller.state.remoteClose && caller.close()).resume();
  }

  #respond(headers: OutgoingHttpHeaders, endStream: boolean, by: RequestDestination | "devtunnel"): void {
    const hasBody = !endStream && !this.#caller.writableEnded && ![204, 205, 304].includes(Number(headers[":status"]));
    const options: ServerStreamResponseOptions & { sendDate: boolean } = {
      endStream: !hasBody,
      waitForTrailers: hasBody,
      sendDate: false,
    };
    this.#caller.respond(headers, options);
    this.#observer?.response(observedResponse(headers, hasBody), by);
  }

  /** Node throws for headers that it will not send. */
  #trySend(action: () => void): void {
    try {
      if (!this.#isOver) action();
    } catch {
      this.#resetBothStreams();
    }
  }

  readonly #resetBothStreams = (): void => {
    this.#server?.close(NGHTTP2_CANCEL);
    this.#caller.close(NGHTTP2_INTERNAL_ERROR);
  };

  #fail(why: string): void {
    const caller = this.#caller;
    if (this.#isOver) return;
    if (caller.headersSent) {
      if (isGrpc(this.#headers)) this.#response?.finish(grpcUnavailable(why));
      else caller.close(NGHTTP2_INTERNAL_ERROR);
    } else if (isGrpc(this.#headers)) {
      this.#respond({ ":status": 200, "content-type": "application/grpc", ...grpcUnavailable(why) }, true, "devtunnel");
      this.#observer?.end("answer", []);
    } else {
      const text = Buffer.from(`${why}\n`);
      caller.respond({ ...BAD_GATEWAY });
      const hasBody = caller.writable;
      if (hasBody) caller.end(text);
      this.#observer?.response(observedResponse(BAD_GATEWAY, hasBody), "devtunnel");
      if (hasBody) this.#observer?.body("answer", text);
      this.#observer?.end("answer", []);
    }
    this.#discardRequest();
  }
}

// An HTTP/2 exchange in an observer's terms.

export function observedRequest(headers: OutgoingHttpHeaders, hasBody: boolean): ObservedRequestHead {
  const { ":method": method, ":path": path, ":authority": authority, host } = headers;
  const named = authority !== undefined && host === undefined ? ["host", String(authority)] : [];
  const target = String(path ?? authority);
  return { protocol: "HTTP/2", method: String(method), target, headers: [...named, ...rawHeadersOf(headers)], hasBody };
}

export function observedResponse(headers: OutgoingHttpHeaders, hasBody: boolean): ObservedResponseHead {
  return { status: Number(headers[":status"]), reason: "", headers: rawHeadersOf(headers), hasBody };
}

export function bodyListener(observer: ExchangeObserver, side: MessageSide): BodyListener {
  return { data: (bytes) => observer.body(side, bytes), end: (trailers) => observer.end(side, rawHeadersOf(trailers)) };
}

export function rawHeadersOf(headers: OutgoingHttpHeaders): RawHeaders {
  return Object.entries(headers).flatMap(([name, values]) =>
    name.startsWith(":") ? [] : [values ?? []].flat().flatMap((value) => [name, String(value)]),
  );
}
