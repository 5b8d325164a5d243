import type { Duplex } from "node:stream";
import { messageOf } from "../../../util/errors.ts";
import { closeGracefully, resetStream, splice } from "../../splice.ts";
import { type ConnectionHandler, type PortContext, RAW_HANDLER } from "../connection-handler.ts";
import { describeDestination, type RequestDestination } from "../destination.ts";
import type { Dispatcher } from "../dispatcher.ts";
import type { OverrideOutcome } from "../taps.ts";
import { acceptOverrideResponse, type Http1Exchange, planExchange, shouldForwardInterim } from "./exchange.ts";
import type { ResponseHead } from "./head.ts";
import { MalformedHttpError } from "./malformed.ts";
import { RequestReader } from "./request-reader.ts";
import { plainTextResponse } from "./rewrite.ts";
import { type Http1Upstream, Http1UpstreamPool, type ResponseSink, type UpstreamLoss } from "./upstream.ts";

/** Serves a caller that speaks HTTP/1. Pipelined requests are handled one at a time, so responses stay in order. */
export class Http1Connection implements ConnectionHandler, ResponseSink {
  readonly #socket: Duplex;
  readonly #dispatcher: Dispatcher;
  readonly #port: PortContext;
  readonly #pool: Http1UpstreamPool;
  readonly #requests = new RequestReader();
  #exchange: Http1Exchange | undefined;
  #closed = false;

  constructor(socket: Duplex, dispatcher: Dispatcher, port: PortContext) {
    this.#socket = socket;
    this.#dispatcher = dispatcher;
    this.#port = port;
    this.#pool = new Http1UpstreamPool(dispatcher, this);
    socket.on("data", this.read).on("end", this.#advance).on("drain", this.#onDrain).on("close", this.#stop);
  }

  get busy(): number {
    const isReceiving = !this.#closed && !this.#requests.isEmpty;
    return this.#exchange || isReceiving || this.#socket.writableLength > 0 ? 1 : 0;
  }

  readonly read = (chunk: Buffer): void => {
    this.#requests.push(chunk);
    this.#advance();
  };

  closeIdle(): void {
    this.#close();
  }

  forward(bytes: Buffer): boolean {
    this.#exchange?.tap?.responseBytes(bytes, this.#exchange.upstream?.destination);
    return this.#socket.write(bytes);
  }

  acceptHead(kind: ResponseHead["kind"], text: string): boolean {
    const exchange = this.#exchange;
    if (exchange && kind === "interim") return shouldForwardInterim(exchange, text);
    if (!exchange?.attempt || acceptOverrideResponse(exchange, exchange.attempt, text)) return true;
    this.#fallThrough(exchange, "declined");
    return false;
  }

  shouldCloseAfterResponse(): boolean {
    return this.#port.isDraining() && this.#requests.bodyDone && this.#requests.isEmpty;
  }

  onResponseEnd(persistent: boolean): void {
    if (this.#exchange && !persistent) this.#exchange.persistent = false;
    this.#advance();
  }

  onUpstreamDrain(): void {
    this.#advance();
  }

  onUpgrade(stream: Duplex): void {
    this.#stop();
    this.#port.setHandler(RAW_HANDLER);
    if (!this.#requests.isEmpty) stream.write(this.#requests.takeAll());
    splice(this.#socket, stream);
  }

  onUpstreamLost(loss: UpstreamLoss): void {
    const exchange = this.#exchange;
    if (!exchange?.upstream) return;
    const { destination, progress, idleSince } = exchange.upstream;
    const wasStale = progress === "none" && idleSince !== undefined && !this.#socket.readableEnded;
    const canRespond = progress === "none" || progress === "head";
    if (loss === "end") exchange.tap?.serverEnded();
    if (wasStale && exchange.repeatable) void this.#dial(exchange, destination);
    else if (exchange.attempt) this.#fallThrough(exchange, "failed");
    else if (canRespond && typeof loss === "object") {
      this.#respondBadGateway(
        exchange,
        `${describeDestination(destination)} sent a response that cannot be forwarded: ${loss.malformed}.`,
      );
    } else if (canRespond && destination) {
      this.#respondBadGateway(
        exchange,
        `${describeDestination(destination)} closed the connection without a response.`,
      );
    }
    // The caller sees the same close or reset as it would without devtunnel, and applies its own retry rules.
    else if (loss === "end" || progress === "done") this.#close();
    else this.#abort();
  }

  /** Processes the buffered bytes as far as possible, and then resumes or pauses the caller's socket. */
  readonly #advance = (): void => {
    try {
      while (!this.#closed && this.#step());
    } catch (error) {
      this.#rejectRequest(error);
    }
    if (this.#closed) return;
    const upstream = this.#exchange?.upstream?.stream;
    const awaitsHead = !this.#exchange && !this.#socket.writableNeedDrain;
    if (this.#socket.readableEnded) {
      if (awaitsHead) this.#close();
      else if (this.#requests.isEmpty && upstream?.writable) upstream.end();
    } else if (awaitsHead || (this.#requests.isEmpty && !upstream?.writableNeedDrain)) this.#socket.resume();
    else this.#socket.pause();
  };

  /** Takes one step in the current exchange, or starts the next one. Returns whether it made progress. */
  #step(): boolean {
    const exchange = this.#exchange;
    if (!exchange) {
      const start = this.#requests.isEmpty || this.#socket.writableNeedDrain ? undefined : this.#requests.takeStart();
      if (!start) return false;
      this.#exchange = planExchange(start, this.#dispatcher);
      this.#send(this.#exchange, this.#exchange.attempt?.override ?? this.#exchange.destination);
      return true;
    }
    const { upstream } = exchange;
    if (!upstream) return false;
    if (!this.#requests.bodyDone) {
      if (this.#requests.isEmpty) return false;
      const body = this.#requests.takeBody();
      exchange.tap?.requestBody(body);
      if (exchange.attempt?.buffer(body) === false) this.#fallThrough(exchange, "tooLarge");
      else upstream.stream.write(body);
      return true;
    }
    if (upstream.progress !== "done") return false;
    upstream.release();
    exchange.tap?.close();
    this.#exchange = undefined;
    if (!exchange.persistent) this.#close();
    return true;
  }

  #send(exchange: Http1Exchange, destination: RequestDestination): void {
    const pooled = this.#pool.reuse(destination, exchange.repeatable);
    if (pooled) this.#sendOn(exchange, pooled);
    else void this.#dial(exchange, destination);
  }

  #sendOn(exchange: Http1Exchange, upstream: Http1Upstream): void {
    exchange.upstream = upstream;
    upstream.begin(exchange.head);
    upstream.stream.write(exchange.initialBytes);
  }

  async #dial(exchange: Http1Exchange, destination: RequestDestination): Promise<void> {
    exchange.upstream = undefined;
    try {
      const upstream = await this.#pool.dial(destination);
      if (this.#closed) upstream?.close();
      else if (!upstream && exchange.attempt) this.#fallThrough(exchange, "failed");
      else if (!upstream) this.#send(exchange, undefined);
      else {
        this.#pool.keep(upstream);
        this.#sendOn(exchange, upstream);
      }
      this.#advance();
    } catch (error) {
      if (exchange.attempt) this.#fallThrough(exchange, "failed");
      else if (!this.#closed) this.#respondBadGateway(exchange, messageOf(error));
    }
  }

  /** Gives up on the override, and resends what has arrived of the request to its usual destination. */
  #fallThrough(exchange: Http1Exchange, outcome: OverrideOutcome): void {
    if (this.#closed) return;
    if (outcome === "declined" && this.#requests.bodyDone) exchange.upstream?.closeWithoutReset();
    else exchange.upstream?.close();
    exchange.initialBytes = Buffer.concat([exchange.initialBytes, ...(exchange.attempt?.end(outcome) ?? [])]);
    exchange.attempt = undefined;
    this.#send(exchange, exchange.destination);
    process.nextTick(this.#advance);
  }

  readonly #onDrain = (): void => {
    this.#exchange?.upstream?.stream.resume();
    this.#advance();
  };

  #respondBadGateway(exchange: Http1Exchange, reason: string): void {
    const persistent = exchange.persistent && this.#requests.bodyDone && !this.shouldCloseAfterResponse();
    const response = Buffer.from(
      plainTextResponse(502, reason, { bodiless: exchange.head.method === "HEAD", persistent }),
    );
    this.#socket.write(response);
    exchange.tap?.responseBytes(response, "devtunnel");
    exchange.tap?.close();
    this.#exchange = undefined;
    if (persistent) this.#advance();
    else this.#close();
  }

  #rejectRequest(error: unknown): void {
    this.#dispatcher.log(`refused a request: ${messageOf(error)}`);
    const progress = this.#exchange?.upstream?.progress;
    if (error instanceof MalformedHttpError && progress !== "body" && progress !== "done") {
      this.#socket.write(plainTextResponse(error.status, `devtunnel refused this request: ${error.message}.`));
      this.#close();
    } else this.#abort();
  }

  #close(): void {
    if (this.#closed) return;
    this.#stop();
    closeGracefully(this.#socket);
  }

  #abort(): void {
    this.#stop();
    resetStream(this.#socket);
  }

  readonly #stop = (): void => {
    this.#closed = true;
    this.#exchange?.tap?.close();
    this.#exchange?.attempt?.end();
    this.#exchange = undefined;
    this.#pool.close();
    this.#socket.off("data", this.read).off("end", this.#advance).off("drain", this.#onDrain).off("close", this.#stop);
  };
}
