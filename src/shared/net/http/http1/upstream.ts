import type { Duplex } from "node:stream";
import { messageOf } from "../../../util/errors.ts";
import { closeGracefully, resetStream } from "../../splice.ts";
import { isLaptopGone, type RequestDestination } from "../destination.ts";
import type { Dispatcher } from "../dispatcher.ts";
import { BodyDecoder } from "./body.ts";
import { findHeadEnd, parseResponseHead, type RequestHead, type ResponseHead } from "./head.ts";
import { withConnectionClose } from "./rewrite.ts";

/** How an upstream was lost: it closed, it was reset, or it sent a response that we cannot parse. */
export type UpstreamLoss = "end" | "reset" | { malformed: string };

/** Receives the events of an upstream while that upstream is serving a request. */
export interface ResponseSink {
  /** Sends bytes to the caller. Returning false pauses the upstream until the sink resumes it. */
  forward(bytes: Buffer): boolean;
  /** Returns whether this head goes to the caller. A sink that refuses any but a 1xx head must close the upstream. */
  acceptHead(kind: ResponseHead["kind"], text: string): boolean;
  /** Whether the response that is starting should close the caller's connection. */
  shouldCloseAfterResponse(): boolean;
  onResponseEnd(persistent: boolean): void;
  /** Hands the upgraded stream over to the sink, which owns it from now on. */
  onUpgrade(stream: Duplex): void;
  onUpstreamLost(loss: UpstreamLoss): void;
  onUpstreamDrain(): void;
}

const EMPTY: Buffer = Buffer.alloc(0);

/** One connection to a pod or a local server. It forwards responses as they arrive, and finds where each one ends. */
export class Http1Upstream {
  readonly stream: Duplex;
  readonly destination: RequestDestination;
  /** When its last request finished. This is undefined until one has. */
  idleSince: number | undefined;
  /** How much of the current response has arrived. The `head` stage includes 1xx responses. */
  progress: "none" | "head" | "body" | "done" = "done";
  readonly #sink: ResponseSink;
  readonly #body = new BodyDecoder();
  #request: RequestHead | undefined;
  #partialHead = EMPTY;
  #persistent = false;
  #closed = false;

  constructor(stream: Duplex, destination: RequestDestination, sink: ResponseSink) {
    this.stream = stream;
    this.destination = destination;
    this.#sink = sink;
    stream.on("data", this.#read).on("end", this.#onEnd).on("close", this.#onClose).on("drain", this.#onDrain).resume();
    if (!this.usable) setImmediate(this.#onClose);
  }

  get usable(): boolean {
    return !this.#closed && this.stream.writable && this.stream.readable;
  }

  begin(request: RequestHead): void {
    this.#request = request;
    this.progress = "none";
  }

  release(): void {
    this.#request = undefined;
    this.idleSince = performance.now();
    this.stream.resume();
  }

  /** Closes the connection. During a request it sends a reset, so that the server sees the cancellation. */
  close(): void {
    if (this.#closed) return;
    this.#detach();
    if (this.#request) resetStream(this.stream);
    else closeGracefully(this.stream);
  }

  /** Closes the connection cleanly. Use this when the server has the whole request and its response is not wanted. */
  closeWithoutReset(): void {
    this.#request = undefined;
    this.close();
  }

  readonly #read = (chunk: Buffer): void => {
    const request = this.#request;
    try {
      if (!request || this.progress === "done") this.#onLost("end");
      else if (this.progress === "body") this.#readBody(chunk, 0);
      else this.#readHead(chunk, request);
    } catch (error) {
      this.#onLost({ malformed: messageOf(error) });
    }
  };

  readonly #onEnd = (): void => this.#onLost("end");
  readonly #onClose = (): void => this.#onLost("reset");
  readonly #onDrain = (): void => this.#sink.onUpstreamDrain();

  #readHead(chunk: Buffer, request: RequestHead): void {
    this.progress = "head";
    let searched = this.#partialHead.length;
    let bytes = searched > 0 ? Buffer.concat([this.#partialHead, chunk]) : chunk;
    this.#partialHead = EMPTY;
    for (let end = findHeadEnd(bytes, searched); end >= 0; end = findHeadEnd(bytes, searched)) {
      const text = bytes.toString("latin1", 0, end);
      const head = parseResponseHead(text, request);
      const isAccepted = this.#sink.acceptHead(head.kind, text);
      if (!isAccepted && head.kind !== "interim") return;
      if (head.kind === "switch") {
        this.#detach();
        this.#sink.forward(bytes);
        this.#sink.onUpgrade(this.stream);
        return;
      }
      if (head.kind === "final") {
        const isLast = head.persistent && this.#sink.shouldCloseAfterResponse();
        this.progress = "body";
        this.#persistent = head.persistent && !isLast;
        this.#body.start(head.framing);
        if (isLast) this.#forward(Buffer.from(withConnectionClose(text), "latin1"));
        this.#readBody(isLast ? bytes.subarray(end) : bytes, isLast ? 0 : end);
        return;
      }
      if (isAccepted) this.#forward(bytes.subarray(0, end));
      bytes = bytes.subarray(end);
      searched = 0;
    }
    // A server of another protocol may send a greeting and then wait, so the end of a head would never arrive.
    if (!"HTTP/".startsWith(bytes.toString("latin1", 0, 5))) this.#onLost({ malformed: "it is not HTTP/1" });
    this.#partialHead = bytes;
  }

  #readBody(bytes: Buffer, start: number): void {
    const end = this.#body.scan(bytes, start);
    if (!this.#body.done) {
      this.#forward(bytes);
      return;
    }
    this.progress = "done";
    this.#sink.forward(end === bytes.length ? bytes : bytes.subarray(0, end));
    // Extra bytes, such as a body in response to HEAD, would be mistaken for the next response.
    if (end < bytes.length) this.#detach();
    this.#sink.onResponseEnd(this.#persistent);
    if (end < bytes.length) this.#report("end");
  }

  #forward(bytes: Buffer): void {
    if (!this.#sink.forward(bytes)) this.stream.pause();
  }

  #onLost(loss: UpstreamLoss): void {
    if (this.#closed) return;
    this.#detach();
    this.#report(loss);
  }

  #report(loss: UpstreamLoss): void {
    if (loss === "end") closeGracefully(this.stream);
    else resetStream(this.stream);
    if (this.#request) this.#sink.onUpstreamLost(loss);
  }

  #detach(): void {
    this.#closed = true;
    this.stream.off("data", this.#read).off("end", this.#onEnd).off("close", this.#onClose).off("drain", this.#onDrain);
  }
}

/** This is below the keep-alive timeout of every common server. The shortest is Gunicorn's, at 2 seconds. */
const SAFE_IDLE_MS = 1000;

/** The upstreams that one caller's connection keeps between requests, one for each destination. */
export class Http1UpstreamPool {
  readonly #dispatcher: Dispatcher;
  readonly #sink: ResponseSink;
  readonly #upstreams = new Map<RequestDestination, Http1Upstream>();
  #last: Http1Upstream | undefined;

  constructor(dispatcher: Dispatcher, sink: ResponseSink) {
    this.#dispatcher = dispatcher;
    this.#sink = sink;
  }

  /**
   * Returns the pooled upstream, if it is safe to use. A server may close an idle connection just as a request is sent.
   * The pod connection that served the previous request has been idle only as long as the caller's own connection, so
   * the caller already accepts that risk. Any other upstream has been idle for longer than the caller knows, or is far
   * away. A request that cannot be retried therefore gets it only if it was used very recently.
   */
  reuse(destination: RequestDestination, repeatable: boolean): Http1Upstream | undefined {
    const upstream = this.#upstreams.get(destination);
    if (!upstream?.usable) return undefined;
    const isCallersRisk = upstream === this.#last && destination === undefined;
    if (!repeatable && !isCallersRisk && performance.now() - (upstream.idleSince ?? 0) > SAFE_IDLE_MS) {
      return undefined;
    }
    this.#last = upstream;
    return upstream;
  }

  /** Opens a new upstream. Resolves with undefined if the developer's laptop has disconnected. */
  async dial(destination: RequestDestination): Promise<Http1Upstream | undefined> {
    for (const [pooledDestination, upstream] of this.#upstreams) {
      if (pooledDestination !== destination && upstream.usable && !this.#dispatcher.isRemoved(pooledDestination))
        continue;
      upstream.close();
      this.#upstreams.delete(pooledDestination);
    }
    this.#last = undefined;
    try {
      return new Http1Upstream(await this.#dispatcher.dial(destination), destination, this.#sink);
    } catch (error) {
      if (destination && isLaptopGone(error)) return undefined;
      throw error;
    }
  }

  keep(upstream: Http1Upstream): void {
    this.#upstreams.set(upstream.destination, upstream);
    this.#last = upstream;
  }

  close(): void {
    for (const upstream of this.#upstreams.values()) upstream.close();
    this.#upstreams.clear();
  }
}
