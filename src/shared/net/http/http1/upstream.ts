import type { Duplex } from "node:stream";
import { messageOf } from "../../../util/errors.ts";
import { closeGracefully, resetStream } from "../../splice.ts";
import { type Dispatcher, isLaptopGone, type RequestDestination } from "../dispatcher.ts";
import { BodyDecoder } from "./body.ts";
import { findHeadEnd, parseResponseHead, type RequestHead, type ResponseHead } from "./head.ts";
import { withConnectionClose } from "./rewrite.ts";

/** How an upstream was lost: it closed, it was reset, or it sent what we cannot frame. */
export type UpstreamLoss = "end" | "reset" | { malformed: string };

/** Hears from an upstream while that is in use for a request. */
export interface ResponseSink {
  /** Returns false to hold the upstream back until it is resumed. */
  forward(bytes: Buffer): boolean;
  /** Whether this head goes on to the caller. Unless it is interim, a sink that says no has closed the upstream. */
  acceptHead(kind: ResponseHead["kind"], text: string): boolean;
  /** Whether the answer that begins now is to close the caller's connection. */
  shouldCloseAfterResponse(): boolean;
  onResponseEnd(persistent: boolean): void;
  /** The stream is the sink's from now on. */
  onUpgrade(stream: Duplex): void;
  onUpstreamLost(loss: UpstreamLoss): void;
  onUpstreamDrain(): void;
}

const EMPTY: Buffer = Buffer.alloc(0);

/** One connection to a pod or a local server. It passes answers on as they come, and finds where each ends. */
export class Http1Upstream {
  readonly stream: Duplex;
  readonly destination: RequestDestination;
  /** When its last request was over; undefined before that. */
  idleSince: number | undefined;
  /** How far the answer to the present request has come. `head` includes interim answers. */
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

  /** In the middle of a request this is a reset, so that the server sees the cancel. */
  close(): void {
    if (this.#closed) return;
    this.#detach();
    if (this.#request) resetStream(this.stream);
    else closeGracefully(this.stream);
  }

  /** Closes it in good order, for a server that has the whole request and whose answer is not wanted. */
  closeWithoutReset(): void {
    this.#request = undefined;
    this.close();
  }

  readonly #read = (chunk: Buffer): void => {
    const request = this.#request;
    try {
      if (!request || this.progress === "done") this.#lose("end");
      else if (this.progress === "body") this.#readBody(chunk, 0);
      else this.#readHead(chunk, request);
    } catch (error) {
      this.#lose({ malformed: messageOf(error) });
    }
  };

  readonly #onEnd = (): void => this.#lose("end");
  readonly #onClose = (): void => this.#lose("reset");
  readonly #onDrain = (): void => this.#sink.onUpstreamDrain();

  #readHead(chunk: Buffer, request: RequestHead): void {
    this.progress = "head";
    let searched = this.#partialHead.length;
    let bytes = searched > 0 ? Buffer.concat([this.#partialHead, chunk]) : chunk;
    this.#partialHead = EMPTY;
    for (let end = findHeadEnd(bytes, searched); end >= 0; end = findHeadEnd(bytes, searched)) {
      const text = bytes.toString("latin1", 0, end);
      const head = parseResponseHead(text, request);
      const isAdmitted = this.#sink.acceptHead(head.kind, text);
      if (!isAdmitted && head.kind !== "interim") return;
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
      if (isAdmitted) this.#forward(bytes.subarray(0, end));
      bytes = bytes.subarray(end);
      searched = 0;
    }
    // A server of another protocol may greet and then wait, so no end of a head would ever come.
    if (!"HTTP/".startsWith(bytes.toString("latin1", 0, 5))) this.#lose({ malformed: "it is not HTTP/1" });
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
    // Bytes past the end, such as a body for HEAD, would be taken for the next answer.
    if (end < bytes.length) this.#detach();
    this.#sink.onResponseEnd(this.#persistent);
    if (end < bytes.length) this.#report("end");
  }

  #forward(bytes: Buffer): void {
    if (!this.#sink.forward(bytes)) this.stream.pause();
  }

  #lose(loss: UpstreamLoss): void {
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

/** Under the keep-alive time of every common server; Gunicorn's 2 seconds is the shortest. */
const SAFE_IDLE_MS = 1000;

/** The upstreams that one caller's connection keeps between requests, one for each destination. */
export class Http1UpstreamPool {
  readonly #dispatcher: Dispatcher;
  readonly #sink: ResponseSink;
  readonly #kept = new Map<RequestDestination, Http1Upstream>();
  #last: Http1Upstream | undefined;

  constructor(dispatcher: Dispatcher, sink: ResponseSink) {
    this.#dispatcher = dispatcher;
    this.#sink = sink;
  }

  /**
   * A server may close an idle connection just as a request sets out. The pod that answered last has been idle only
   * as long as the caller, who knows that risk. Any other upstream has aged unseen or is far away, so a request that
   * cannot be sent twice gets it only while it is fresh.
   */
  reuse(destination: RequestDestination, repeatable: boolean): Http1Upstream | undefined {
    const upstream = this.#kept.get(destination);
    if (!upstream?.usable) return undefined;
    const isCallersRisk = upstream === this.#last && destination === undefined;
    if (!repeatable && !isCallersRisk && performance.now() - (upstream.idleSince ?? 0) > SAFE_IDLE_MS) {
      return undefined;
    }
    this.#last = upstream;
    return upstream;
  }

  /** Resolves with undefined if the laptop is gone. */
  async dial(destination: RequestDestination): Promise<Http1Upstream | undefined> {
    for (const [held, upstream] of this.#kept) {
      if (held !== destination && upstream.usable && !this.#dispatcher.isRemoved(held)) continue;
      upstream.close();
      this.#kept.delete(held);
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
    this.#kept.set(upstream.destination, upstream);
    this.#last = upstream;
  }

  close(): void {
    for (const upstream of this.#kept.values()) upstream.close();
    this.#kept.clear();
  }
}
