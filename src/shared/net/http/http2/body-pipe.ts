import type { Http2Stream, IncomingHttpHeaders, OutgoingHttpHeaders } from "node:http2";
import { forwardableHeaders } from "./headers.ts";

export interface BodyListener {
  data(bytes: Buffer): void;
  end(trailers: OutgoingHttpHeaders): void;
}

const NO_TRAILERS: OutgoingHttpHeaders = Object.freeze({});

/**
 * One direction of an exchange: a body, and its trailers. The receiving stream must wait for trailers, because Node
 * ends a stream before it resets it, and would otherwise pass a cut body off as whole.
 */
export class BodyPipe {
  readonly #from: Http2Stream;
  #to: Http2Stream | undefined;
  #trailers = NO_TRAILERS;
  #complete = false;
  #listener: BodyListener | undefined;

  /** The end can come before there is anywhere to send it, so this is made as soon as `from` exists. */
  constructor(from: Http2Stream) {
    this.#from = from;
    from.on("trailers", (joined: IncomingHttpHeaders, _flags: number, raw: string[]) => {
      this.#trailers = forwardableHeaders(joined, raw);
    });
    // A stream that is reset, or loses its connection, emits an end too. Node's own listener destroys it either way.
    from.prependListener("end", () => {
      if (!from.destroyed && !from.rstCode) this.finish();
      // Node would wait for writes that a closed stream can never send.
      if (from.closed) from.destroy();
    });
  }

  /** Whether all of the body has been handed on. */
  get complete(): boolean {
    return this.#complete;
  }

  /** Takes the body if all of it has come already, without trailers, as a unary call's has. It needs no `start`. */
  takeWhole(): Buffer | undefined {
    const from = this.#from;
    const isWhole = from.readableLength > 0 && this.#trailers === NO_TRAILERS && from.state.remoteClose === 1;
    return isWhole ? from.read() : undefined;
  }

  /** The listener also hears what is read only to be discarded. Call it before `start`. */
  observe(listener: BodyListener): void {
    this.#listener = listener;
    this.#from.pause().on("data", listener.data);
    if (this.#complete) listener.end(this.#trailers);
  }

  /** `held` is what was read before a `stop`. */
  start(to: Http2Stream, failed: () => void, held?: Buffer[]): void {
    const from = this.#from;
    this.#to = to;
    to.on("wantTrailers", () => {
      try {
        if (this.#complete && !to.closed) to.sendTrailers(this.#trailers);
      } catch {
        failed();
      }
    });
    const resume = (): unknown => this.#to === to && from.resume();
    to.on("drain", resume).on("close", resume);
    if (held) for (const chunk of held) to.write(chunk);
    from.on("data", (chunk: Buffer) => {
      if (this.#to === to && to.writable && !to.write(chunk)) from.pause();
    });
    from.resume();
    if (this.#complete) to.end();
  }

  /** Leaves the rest unread until the next `start`. */
  stop(): void {
    if (this.#to) this.#from.pause();
    this.#to = undefined;
  }

  /** Node drops a stream's unread bytes with its connection, even if the stream had ended well. */
  flushIfEnded(): void {
    if (!this.#to || !this.#from.closed || this.#from.rstCode || this.#from.destroyed) return;
    while (this.#from.read() !== null);
    this.finish();
  }

  finish(trailers = this.#trailers): void {
    if (this.#complete) return;
    this.#complete = true;
    this.#trailers = trailers;
    this.#listener?.end(trailers);
    this.#to?.end();
  }
}
