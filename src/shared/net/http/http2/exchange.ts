import {
  type ClientHttp2Stream,
  constants,
  type IncomingHttpHeaders,
  type OutgoingHttpHeaders,
  type ServerHttp2Stream,
  type ServerStreamResponseOptions,
} from "node:http2";
import { logIgnored } from "../../../util/debug-log.ts";
import { messageOf } from "../../../util/errors.ts";
import { describeDestination, isLaptopGone, type RequestDestination } from "../destination.ts";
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

/** Forwards one of a caller's streams to its destination, and the response back to the caller. */
export class Http2Exchange {
  readonly #caller: ServerHttp2Stream;
  readonly #headers: OutgoingHttpHeaders;
  readonly #pool: Http2UpstreamPool;
  readonly #request: BodyPipe;
  readonly #route: RequestDestination;
  #server: ClientHttp2Stream | undefined;
  #response: BodyPipe | undefined;
  #mayRetry: boolean;
  #observer: ExchangeObserver | undefined;
  /** This is set while an override has the request and its response may still be declined. */
  #attempt: OverrideAttempt | undefined;
  /** The body that was sent to an override. It is kept until it has been resent to the usual destination. */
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
    this.#mayRetry = caller.endAfterHeaders;
    caller.on("aborted", this.#onCallerClose).once("close", this.#onCallerClose);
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
    // By the next tick, Node has emitted any trailers that arrived in the same packet as the headers.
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

  /** This never rejects, because it reports a failure to the caller. */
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
    const options = { endStream: endAfterHeaders, waitForTrailers: !endAfterHeaders && !whole };
    const server = upstream.request(this.#headers, options, () => response.flushIfEnded());
    const response = new BodyPipe(server);
    this.#server = server;
    this.#response = response;
    server.on("headers", (joined: IncomingHttpHeaders, _flags: number, raw: string[]) => {
      if (server !== this.#server || !this.#shouldForwardInterim(Number(joined[":status"]))) return;
      this.#trySend(() => this.#caller.additionalHeaders(forwardableHeaders(joined, raw)));
    });
    server.on("response", (joined: IncomingHttpHeaders, flags: number, raw: string[]) => {
      if (server !== this.#server || !this.#acceptResponse(joined)) return;
      this.#trySend(() => {
        this.#respond(forwardableHeaders(joined, raw), (flags & NGHTTP2_FLAG_END_STREAM) !== 0, destination);
        if (this.#observer) response.observe(bodyListener(this.#observer, "answer"));
        response.start(this.#caller, this.#resetBothStreams);
        if (this.#caller.writableEnded) response.finish();
      });
    });
    server.on("close", () => this.#onServerClose(server, upstream, destination));
    if (whole) server.end(whole);
    if (endAfterHeaders || whole) this.#caller.resume();
    else this.#request.start(server, this.#resetBothStreams, this.#bufferedBody);
    this.#bufferedBody = undefined;
  }

  /**
   * Decides whether a 1xx response goes to the caller. From an override, only "100 Continue" does, because the caller
   * may be waiting for it. The usual destination's own "100 Continue" is then dropped, so that it arrives only once.
   */
  #shouldForwardInterim(status: number): boolean {
    if (status !== 100) return !this.#attempt;
    if (this.#sentContinue) return false;
    this.#sentContinue = this.#attempt !== undefined;
    return true;
  }

  /** Returns whether this final response goes to the caller. It ends an override's attempt in either case. */
  #acceptResponse(headers: IncomingHttpHeaders): boolean {
    if (!this.#attempt) return true;
    const isAccepted = this.#attempt.override.accepts(Number(headers[":status"]), rawHeadersOf(headers));
    if (isAccepted) this.#endAttempt("answered");
    else this.#fallThrough("declined");
    return isAccepted;
  }

  /** Gives up on the override, and resends what has arrived of the request to its usual destination. */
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
    const buffered = this.#attempt?.end(outcome);
    this.#attempt = undefined;
    return buffered;
  }

  #onServerClose(server: ClientHttp2Stream, upstream: Http2Upstream, destination: RequestDestination): void {
    const { rstCode } = server;
    if (this.#isOver || server !== this.#server) return;
    if (this.#attempt) this.#fallThrough("failed");
    else if (this.#caller.headersSent && this.#response?.complete) this.#discardRequest();
    else if (this.#mayRetry && !this.#caller.headersSent && this.#isRetryable(rstCode, upstream)) {
      this.#mayRetry = false;
      void this.#send(destination);
    } else if (upstream.lost && rstCode !== NGHTTP2_REFUSED_STREAM) {
      this.#fail(`${describeDestination(destination)} closed the connection before its response was complete.`);
    } else this.#caller.close(rstCode || NGHTTP2_INTERNAL_ERROR);
  }

  #isRetryable(rstCode: number, upstream: Http2Upstream): boolean {
    const method = this.#headers[":method"];
    return rstCode === NGHTTP2_REFUSED_STREAM || (upstream.lost && (method === "GET" || method === "HEAD"));
  }

  readonly #onCallerClose = (): void => {
    this.#endAttempt();
    const endedCleanly = this.#response?.complete && this.#request.complete;
    if (!endedCleanly) this.#server?.close(this.#caller.rstCode || NGHTTP2_CANCEL);
    this.#caller.resume();
  };

  /**
   * Drops the rest of a request whose response is complete. Once the response has been sent, the stream is closed so
   * that the caller stops sending.
   */
  #discardRequest(): void {
    const caller = this.#caller;
    caller.on("data", () => caller.state.localClose && !caller.state.remoteClose && caller.close()).resume();
  }

  #respond(headers: OutgoingHttpHeaders, endStream: boolean, responder: RequestDestination | "devtunnel"): void {
    const hasBody = !endStream && !this.#caller.writableEnded && ![204, 205, 304].includes(Number(headers[":status"]));
    const options: ServerStreamResponseOptions & { sendDate: boolean } = {
      endStream: !hasBody,
      waitForTrailers: hasBody,
      sendDate: false,
    };
    this.#caller.respond(headers, options);
    this.#observer?.response(observedResponse(headers, hasBody), responder);
  }

  /** Resets both streams if `action` throws, as Node does for headers that it refuses to send. */
  #trySend(action: () => void): void {
    try {
      if (!this.#isOver) action();
    } catch (error) {
      logIgnored("forwarding HTTP/2 response headers", error);
      this.#resetBothStreams();
    }
  }

  readonly #resetBothStreams = (): void => {
    this.#server?.close(NGHTTP2_CANCEL);
    this.#caller.close(NGHTTP2_INTERNAL_ERROR);
  };

  #fail(reason: string): void {
    const caller = this.#caller;
    if (this.#isOver) return;
    if (caller.headersSent) {
      if (isGrpc(this.#headers)) this.#response?.finish(grpcUnavailable(reason));
      else caller.close(NGHTTP2_INTERNAL_ERROR);
    } else if (isGrpc(this.#headers)) {
      this.#respond(
        { ":status": 200, "content-type": "application/grpc", ...grpcUnavailable(reason) },
        true,
        "devtunnel",
      );
      this.#observer?.end("answer", []);
    } else {
      const text = Buffer.from(`${reason}\n`);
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

// These functions convert the parts of an HTTP/2 exchange to what an ExchangeObserver takes.

function observedRequest(headers: OutgoingHttpHeaders, hasBody: boolean): ObservedRequestHead {
  const { ":method": method, ":path": path, ":authority": authority, host } = headers;
  const hostHeader = authority !== undefined && host === undefined ? ["host", String(authority)] : [];
  const target = String(path ?? authority);
  return {
    protocol: "HTTP/2",
    method: String(method),
    target,
    headers: [...hostHeader, ...rawHeadersOf(headers)],
    hasBody,
  };
}

function observedResponse(headers: OutgoingHttpHeaders, hasBody: boolean): ObservedResponseHead {
  return { status: Number(headers[":status"]), reason: "", headers: rawHeadersOf(headers), hasBody };
}

function bodyListener(observer: ExchangeObserver, side: MessageSide): BodyListener {
  return { data: (bytes) => observer.body(side, bytes), end: (trailers) => observer.end(side, rawHeadersOf(trailers)) };
}

function rawHeadersOf(headers: OutgoingHttpHeaders): RawHeaders {
  return Object.entries(headers).flatMap(([name, values]) =>
    name.startsWith(":") ? [] : [values ?? []].flat().flatMap((value) => [name, String(value)]),
  );
}
