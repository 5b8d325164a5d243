import type { Duplex } from "node:stream";
import { messageOf } from "../../../util/errors.ts";
import { reset } from "../../splice.ts";
import type { Destination } from "../dispatcher.ts";
import { hangUp } from "../hang-up.ts";
import { BodyScanner } from "./body.ts";
import { type AnswerHead, headEnd, parseAnswerHead, type RequestHead } from "./head.ts";
import { withConnectionClose } from "./rewrite.ts";

/** How an upstream was lost: it closed, it was reset, or it sent what we cannot frame. */
export type Loss = "end" | "reset" | { malformed: string };

/** Hears from an upstream while that is in use for a request. */
export interface AnswerSink {
  /** Returns false to hold the upstream back until it is resumed. */
  pass(bytes: Buffer): boolean;
  /** Whether this head goes on to the caller. Unless it is interim, a sink that says no has closed the upstream. */
  admits(kind: AnswerHead["kind"], text: string): boolean;
  /** Whether the answer that begins now is to close the caller's connection. */
  wantsLastAnswer(): boolean;
  answered(persistent: boolean): void;
  /** The stream is the sink's from now on. */
  switched(stream: Duplex): void;
  lost(loss: Loss): void;
  writable(): void;
}

const EMPTY: Buffer = Buffer.alloc(0);

/** One connection to a pod or a local server. It passes answers on as they come, and finds where each ends. */
export class Upstream {
  readonly stream: Duplex;
  readonly destination: Destination;
  /** When its last request was over; undefined before that. */
  idleSince: number | undefined;
  /** How far the answer to the present request has come. `head` includes interim answers. */
  progress: "none" | "head" | "body" | "done" = "done";
  readonly #sink: AnswerSink;
  readonly #body = new BodyScanner();
  #request: RequestHead | undefined;
  #partialHead = EMPTY;
  #persistent = false;
  #closed = false;

  constructor(stream: Duplex, destination: Destination, sink: AnswerSink) {
    this.stream = stream;
    this.destination = destination;
    this.#sink = sink;
    stream.on("data", this.#read).on("end", this.#ended).on("close", this.#broke).on("drain", this.#drained).resume();
    if (!this.usable) setImmediate(this.#broke);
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
    if (this.#request) reset(this.stream);
    else hangUp(this.stream);
  }

  /** Closes it in good order, for a server that has the whole request and whose answer is not wanted. */
  dismiss(): void {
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

  readonly #ended = (): void => this.#lose("end");
  readonly #broke = (): void => this.#lose("reset");
  readonly #drained = (): void => this.#sink.writable();

  #readHead(chunk: Buffer, request: RequestHead): void {
    this.progress = "head";
    let searched = this.#partialHead.length;
    let bytes = searched > 0 ? Buffer.concat([this.#partialHead, chunk]) : chunk;
    this.#partialHead = EMPTY;
    for (let end = headEnd(bytes, searched); end >= 0; end = headEnd(bytes, searched)) {
      const text = bytes.toString("latin1", 0, end);
      const head = parseAnswerHead(text, request);
      const isAdmitted = this.#sink.admits(head.kind, text);
      if (!isAdmitted && head.kind !== "interim") return;
      if (head.kind === "switch") {
        this.#detach();
        this.#sink.pass(bytes);
        this.#sink.switched(this.stream);
        return;
      }
      if (head.kind === "final") {
        const isLast = head.persistent && this.#sink.wantsLastAnswer();
        this.progress = "body";
        this.#persistent = head.persistent && !isLast;
        this.#body.start(head.framing);
        if (isLast) this.#pass(Buffer.from(withConnectionClose(text), "latin1"));
        this.#readBody(isLast ? bytes.subarray(end) : bytes, isLast ? 0 : end);
        return;
      }
      if (isAdmitted) this.#pass(bytes.subarray(0, end));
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
      this.#pass(bytes);
      return;
    }
    this.progress = "done";
    this.#sink.pass(end === bytes.length ? bytes : bytes.subarray(0, end));
    // Bytes past the end, such as a body for HEAD, would be taken for the next answer.
    if (end < bytes.length) this.#detach();
    this.#sink.answered(this.#persistent);
    if (end < bytes.length) this.#report("end");
  }

  #pass(bytes: Buffer): void {
    if (!this.#sink.pass(bytes)) this.stream.pause();
  }

  #lose(loss: Loss): void {
    if (this.#closed) return;
    this.#detach();
    this.#report(loss);
  }

  #report(loss: Loss): void {
    if (loss === "end") hangUp(this.stream);
    else reset(this.stream);
    if (this.#request) this.#sink.lost(loss);
  }

  #detach(): void {
    this.#closed = true;
    this.stream.off("data", this.#read).off("end", this.#ended).off("close", this.#broke).off("drain", this.#drained);
  }
}
