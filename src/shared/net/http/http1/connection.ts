import type { Duplex } from "node:stream";
import { messageOf } from "../../../util/errors.ts";
import { reset, splice } from "../../splice.ts";
import { type Destination, type Dispatcher, nameOf } from "../dispatcher.ts";
import { hangUp } from "../hang-up.ts";
import { type Port, RAW, type Stage } from "../stage.ts";
import type { Outcome } from "../taps.ts";
import { acceptsAnswer, type Exchange, passesInterim, planExchange } from "./exchange.ts";
import type { AnswerHead } from "./head.ts";
import { Malformed } from "./malformed.ts";
import { UpstreamPool } from "./pool.ts";
import { RequestReader } from "./requests.ts";
import { ownAnswer } from "./rewrite.ts";
import type { AnswerSink, Loss, Upstream } from "./upstream.ts";

/** A caller that speaks HTTP/1. Pipelined requests take turns, so their answers keep their order. */
export class Http1Connection implements Stage, AnswerSink {
  readonly #socket: Duplex;
  readonly #dispatcher: Dispatcher;
  readonly #port: Port;
  readonly #pool: UpstreamPool;
  readonly #requests = new RequestReader();
  #exchange: Exchange | undefined;
  #closed = false;

  constructor(socket: Duplex, dispatcher: Dispatcher, port: Port) {
    this.#socket = socket;
    this.#dispatcher = dispatcher;
    this.#port = port;
    this.#pool = new UpstreamPool(dispatcher, this);
    socket.on("data", this.read).on("end", this.#advance).on("drain", this.#drained).on("close", this.#stop);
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

  pass(bytes: Buffer): boolean {
    this.#exchange?.watch?.answerBytes(bytes, this.#exchange.upstream?.destination);
    return this.#socket.write(bytes);
  }

  admits(kind: AnswerHead["kind"], text: string): boolean {
    const exchange = this.#exchange;
    if (exchange && kind === "interim") return passesInterim(exchange, text);
    if (!exchange?.trial || acceptsAnswer(exchange, exchange.trial, text)) return true;
    this.#fallThrough(exchange, "declined");
    return false;
  }

  wantsLastAnswer(): boolean {
    return this.#port.isDraining() && this.#requests.bodyDone && this.#requests.isEmpty;
  }

  answered(persistent: boolean): void {
    if (this.#exchange && !persistent) this.#exchange.persistent = false;
    this.#advance();
  }

  writable(): void {
    this.#advance();
  }

  switched(stream: Duplex): void {
    this.#stop();
    this.#port.handOver(RAW);
    if (!this.#requests.isEmpty) stream.write(this.#requests.takeAll());
    splice(this.#socket, stream);
  }

  lost(loss: Loss): void {
    const exchange = this.#exchange;
    if (!exchange?.upstream) return;
    const { destination, progress, idleSince } = exchange.upstream;
    const wasStale = progress === "none" && idleSince !== undefined && !this.#socket.readableEnded;
    const canAnswer = progress === "none" || progress === "head";
    if (loss === "end") exchange.watch?.serverEnded();
    if (wasStale && exchange.repeatable) void this.#dial(exchange, destination);
    else if (exchange.trial) this.#fallThrough(exchange, "failed");
    else if (canAnswer && typeof loss === "object") {
      this.#fail(exchange, `${nameOf(destination)} sent an answer that cannot be passed on: ${loss.malformed}.`);
    } else if (canAnswer && destination) {
      this.#fail(exchange, `${nameOf(destination)} closed the connection without an answer.`);
    }
    // The caller sees what it would have seen without us, and applies its own rules for trying again.
    else if (loss === "end" || progress === "done") this.#close();
    else this.#abort();
  }

  /** Does all that the bytes at hand allow, then lets the caller send more or holds it back. */
  readonly #advance = (): void => {
    try {
      while (!this.#closed && this.#step());
    } catch (error) {
      this.#refuse(error);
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

  /** Returns whether it got anywhere. */
  #step(): boolean {
    const exchange = this.#exchange;
    if (!exchange) {
      const start = this.#requests.isEmpty || this.#socket.writableNeedDrain ? undefined : this.#requests.takeStart();
      if (!start) return false;
      this.#exchange = planExchange(start, this.#dispatcher);
      this.#send(this.#exchange, this.#exchange.trial?.override ?? this.#exchange.destination);
      return true;
    }
    const { upstream } = exchange;
    if (!upstream) return false;
    if (!this.#requests.bodyDone) {
      if (this.#requests.isEmpty) return false;
      const body = this.#requests.takeBody();
      exchange.watch?.requestBody(body);
      if (exchange.trial?.hold(body) === false) this.#fallThrough(exchange, "tooLarge");
      else upstream.stream.write(body);
      return true;
    }
    if (upstream.progress !== "done") return false;
    upstream.release();
    exchange.watch?.close();
    this.#exchange = undefined;
    if (!exchange.persistent) this.#close();
    return true;
  }

  #send(exchange: Exchange, destination: Destination): void {
    const kept = this.#pool.reuse(destination, exchange.repeatable);
    if (kept) this.#sendOn(exchange, kept);
    else void this.#dial(exchange, destination);
  }

  #sendOn(exchange: Exchange, upstream: Upstream): void {
    exchange.upstream = upstream;
    upstream.begin(exchange.head);
    upstream.stream.write(exchange.opening);
  }

  async #dial(exchange: Exchange, destination: Destination): Promise<void> {
    exchange.upstream = undefined;
    try {
      const upstream = await this.#pool.dial(destination);
      if (this.#closed) upstream?.close();
      else if (!upstream && exchange.trial) this.#fallThrough(exchange, "failed");
      else if (!upstream) this.#send(exchange, undefined);
      else {
        this.#pool.keep(upstream);
        this.#sendOn(exchange, upstream);
      }
      this.#advance();
    } catch (error) {
      if (exchange.trial) this.#fallThrough(exchange, "failed");
      else if (!this.#closed) this.#fail(exchange, messageOf(error));
    }
  }

  /** Takes the request away from its override, and sends all that has come of it to its usual destination. */
  #fallThrough(exchange: Exchange, outcome: Outcome): void {
    if (this.#closed) return;
    if (outcome === "declined" && this.#requests.bodyDone) exchange.upstream?.dismiss();
    else exchange.upstream?.close();
    exchange.opening = Buffer.concat([exchange.opening, ...(exchange.trial?.end(outcome) ?? [])]);
    exchange.trial = undefined;
    this.#send(exchange, exchange.destination);
    process.nextTick(this.#advance);
  }

  readonly #drained = (): void => {
    this.#exchange?.upstream?.stream.resume();
    this.#advance();
  };

  #fail(exchange: Exchange, why: string): void {
    const persistent = exchange.persistent && this.#requests.bodyDone && !this.wantsLastAnswer();
    const answer = Buffer.from(ownAnswer(502, why, { bodiless: exchange.head.method === "HEAD", persistent }));
    this.#socket.write(answer);
    exchange.watch?.answerBytes(answer, "devtunnel");
    exchange.watch?.close();
    this.#exchange = undefined;
    if (persistent) this.#advance();
    else this.#close();
  }

  #refuse(error: unknown): void {
    this.#dispatcher.log(`refused a request: ${messageOf(error)}`);
    const progress = this.#exchange?.upstream?.progress;
    if (error instanceof Malformed && progress !== "body" && progress !== "done") {
      this.#socket.write(ownAnswer(error.status, `devtunnel refused this request: ${error.message}.`));
      this.#close();
    } else this.#abort();
  }

  #close(): void {
    if (this.#closed) return;
    this.#stop();
    hangUp(this.#socket);
  }

  #abort(): void {
    this.#stop();
    reset(this.#socket);
  }

  readonly #stop = (): void => {
    this.#closed = true;
    this.#exchange?.watch?.close();
    this.#exchange?.trial?.end();
    this.#exchange = undefined;
    this.#pool.close();
    this.#socket.off("data", this.read).off("end", this.#advance).off("drain", this.#drained).off("close", this.#stop);
  };
}
