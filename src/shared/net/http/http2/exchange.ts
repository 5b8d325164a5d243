import {
  type ClientHttp2Stream,
  constants,
  type IncomingHttpHeaders,
  type OutgoingHttpHeaders,
  type ServerHttp2Stream,
  type ServerStreamResponseOptions,
} from "node:http2";
import { messageOf } from "../../../util/errors.ts";
import { type Destination, isLaptopGone, nameOf } from "../dispatcher.ts";
import type { Observer, Outcome, Tapping } from "../taps.ts";
import { Trial } from "../trial.ts";
import { grpcUnavailable, isGrpc, outgoing } from "./headers.ts";
import type { UpstreamPool } from "./pool.ts";
import { Relay } from "./relay.ts";
import type { Upstream } from "./upstream.ts";
import { bodyListener, fieldsOf, seenAnswer, seenRequest } from "./watch.ts";

const { NGHTTP2_CANCEL, NGHTTP2_FLAG_END_STREAM, NGHTTP2_INTERNAL_ERROR, NGHTTP2_REFUSED_STREAM } = constants;

const BAD_GATEWAY = {
  ":status": 502,
  "content-type": "text/plain; charset=utf-8",
  "x-content-type-options": "nosniff",
};

/** One stream of a caller, passed to its destination and back. */
export class Exchange {
  readonly #caller: ServerHttp2Stream;
  readonly #headers: OutgoingHttpHeaders;
  readonly #pool: UpstreamPool;
  readonly #request: Relay;
  readonly #route: Destination;
  #server: ClientHttp2Stream | undefined;
  #answer: Relay | undefined;
  #mayRepeat: boolean;
  #observer: Observer | undefined;
  /** While an override has the request, and its answer may yet be declined. */
  #trial: Trial | undefined;
  /** The body that went to an override, until it has been sent again. */
  #held: Buffer[] | undefined;
  #continued = false;

  constructor(caller: ServerHttp2Stream, headers: OutgoingHttpHeaders, pool: UpstreamPool, route: Destination) {
    this.#caller = caller;
    this.#headers = headers;
    this.#pool = pool;
    this.#route = route;
    this.#request = new Relay(caller);
    this.#mayRepeat = caller.endAfterHeaders;
    caller.on("aborted", this.#callerClosed).once("close", this.#callerClosed);
  }

  begin({ observer, override }: Tapping): void {
    if (observer) this.#observe(observer);
    this.#trial = override && Trial.begin(override, Number(this.#headers["content-length"]));
    if (this.#trial) {
      this.#caller.pause().on("data", (chunk: Buffer) => {
        if (this.#trial?.hold(chunk) === false) this.#fallThrough("tooLarge");
      });
    }
    const destination = this.#trial?.override ?? this.#route;
    // By then, Node has announced any trailers that came in the head's packet.
    process.nextTick(() => this.#send(destination));
  }

  #observe(observer: Observer): void {
    const hasBody = !this.#caller.endAfterHeaders;
    this.#observer = observer;
    observer.request(seenRequest(this.#headers, hasBody));
    if (hasBody) this.#request.watch(bodyListener(observer, "request"));
    else observer.end("request", []);
    this.#caller.on("close", () => observer.close());
  }

  /** Never rejects: a failure is told to the caller. */
  async #send(destination: Destination): Promise<void> {
    try {
      while (!this.#isOver) {
        const upstream = this.#pool.find(destination);
        if (upstream) return this.#sendOn(upstream, destination);
        await this.#pool.open(destination);
      }
    } catch (error) {
      if (this.#trial) this.#fallThrough("failed");
      else if (destination && isLaptopGone(error)) await this.#send(undefined);
      else this.#fail(messageOf(error));
    }
  }

  get #isOver(): boolean {
    return this.#caller.closed || this.#caller.destroyed;
  }

  #sendOn(upstream: Upstream, destination: Destination): void {
    const { endAfterHeaders } = this.#caller;
    const whole = this.#trial || this.#held ? undefined : this.#request.takeWhole();
    const sending = { endStream: endAfterHeaders, waitForTrailers: !endAfterHeaders && !whole };
    const server = upstream.request(this.#headers, sending, () => answer.rescue());
    const answer = new Relay(server);
    this.#server = server;
    this.#answer = answer;
    server.on("headers", (joined: IncomingHttpHeaders, _flags: number, raw: string[]) => {
      if (server !== this.#server || !this.#passesInterim(Number(joined[":status"]))) return;
      this.#attempt(() => this.#caller.additionalHeaders(outgoing(joined, raw)));
    });
    server.on("response", (joined: IncomingHttpHeaders, flags: number, raw: string[]) => {
      if (server !== this.#server || !this.#admits(joined)) return;
      this.#attempt(() => {
        this.#respond(outgoing(joined, raw), (flags & NGHTTP2_FLAG_END_STREAM) !== 0, destination);
        if (this.#observer) answer.watch(bodyListener(this.#observer, "answer"));
        answer.start(this.#caller, this.#cannotPass);
        if (this.#caller.writableEnded) answer.finish();
      });
    });
    server.on("close", () => this.#serverClosed(server, upstream, destination));
    if (whole) server.end(whole);
    if (endAfterHeaders || whole) this.#caller.resume();
    else this.#request.start(server, this.#cannotPass, this.#held);
    this.#held = undefined;
  }

  /** Of an override's interim answers the caller gets only the one that it may be waiting for, and that only once. */
  #passesInterim(status: number): boolean {
    if (status !== 100) return !this.#trial;
    if (this.#continued) return false;
    this.#continued = this.#trial !== undefined;
    return true;
  }

  /** A final answer ends a trial, one way or the other. */
  #admits(headers: IncomingHttpHeaders): boolean {
    if (!this.#trial) return true;
    const isAccepted = this.#trial.override.accepts(Number(headers[":status"]), fieldsOf(headers));
    if (isAccepted) this.#endTrial("answered");
    else this.#fallThrough("declined");
    return isAccepted;
  }

  /** Takes the request away from its override, and sends all that has come of it to its usual destination. */
  #fallThrough(outcome: Outcome): void {
    const server = this.#server;
    this.#server = undefined;
    this.#answer = undefined;
    this.#request.stop();
    server?.resume().close(NGHTTP2_CANCEL);
    this.#held = this.#endTrial(outcome);
    void this.#send(this.#route);
  }

  #endTrial(outcome?: Outcome): Buffer[] | undefined {
    const held = this.#trial?.end(outcome);
    this.#trial = undefined;
    return held;
  }

  #serverClosed(server: ClientHttp2Stream, upstream: Upstream, destination: Destination): void {
    const { rstCode } = server;
    if (this.#isOver || server !== this.#server) return;
    if (this.#trial) this.#fallThrough("failed");
    else if (this.#caller.headersSent && this.#answer?.complete) this.#discardRequest();
    else if (this.#mayRepeat && !this.#caller.headersSent && this.#isRepeatable(rstCode, upstream)) {
      this.#mayRepeat = false;
      void this.#send(destination);
    } else if (upstream.lost && rstCode !== NGHTTP2_REFUSED_STREAM) {
      this.#fail(`${nameOf(destination)} closed the connection before it had answered in full.`);
    } else this.#caller.close(rstCode || NGHTTP2_INTERNAL_ERROR);
  }

  #isRepeatable(rstCode: number, upstream: Upstream): boolean {
    const method = this.#headers[":method"];
    return rstCode === NGHTTP2_REFUSED_STREAM || (upstream.lost && (method === "GET" || method === "HEAD"));
  }

  readonly #callerClosed = (): void => {
    this.#endTrial();
    const endedWell = this.#answer?.complete && this.#request.complete;
    if (!endedWell) this.#server?.close(this.#caller.rstCode || NGHTTP2_CANCEL);
    this.#caller.resume();
  };

  /** The answer is complete and the request is not. Once the answer is out, the caller is told to send no more. */
  #discardRequest(): void {
    const caller = this.#caller;
    caller.on("data", () => caller.state.localClose && !caller.state.remoteClose && caller.close()).resume();
  }

  #respond(headers: OutgoingHttpHeaders, endStream: boolean, by: Destination | "devtunnel"): void {
    const hasBody = !endStream && !this.#caller.writableEnded && ![204, 205, 304].includes(Number(headers[":status"]));
    const options: ServerStreamResponseOptions & { sendDate: boolean } = {
      endStream: !hasBody,
      waitForTrailers: hasBody,
      sendDate: false,
    };
    this.#caller.respond(headers, options);
    this.#observer?.answer(seenAnswer(headers, hasBody), by);
  }

  /** Node throws for headers that it will not send. */
  #attempt(action: () => void): void {
    try {
      if (!this.#isOver) action();
    } catch {
      this.#cannotPass();
    }
  }

  readonly #cannotPass = (): void => {
    this.#server?.close(NGHTTP2_CANCEL);
    this.#caller.close(NGHTTP2_INTERNAL_ERROR);
  };

  #fail(why: string): void {
    const caller = this.#caller;
    if (this.#isOver) return;
    if (caller.headersSent) {
      if (isGrpc(this.#headers)) this.#answer?.finish(grpcUnavailable(why));
      else caller.close(NGHTTP2_INTERNAL_ERROR);
    } else if (isGrpc(this.#headers)) {
      this.#respond({ ":status": 200, "content-type": "application/grpc", ...grpcUnavailable(why) }, true, "devtunnel");
      this.#observer?.end("answer", []);
    } else {
      const text = Buffer.from(`${why}\n`);
      caller.respond({ ...BAD_GATEWAY });
      const hasBody = caller.writable;
      if (hasBody) caller.end(text);
      this.#observer?.answer(seenAnswer(BAD_GATEWAY, hasBody), "devtunnel");
      if (hasBody) this.#observer?.body("answer", text);
      this.#observer?.end("answer", []);
    }
    this.#discardRequest();
  }
}
