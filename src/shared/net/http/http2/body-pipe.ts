import type { Http2Stream, IncomingHttpHeaders, OutgoingHttpHeaders } from "node:http2";
import { logIgnored } from "../../../util/debug-log.ts";
import { forwardableHeaders } from "./headers.ts";

export interface BodyListener {
  data(bytes: Buffer): void;
  end(trailers: OutgoingHttpHeaders): void;
}

const NO_TRAILERS: OutgoingHttpHeaders = Object.freeze({});

/**
 * Copies a body and its trailers in one direction. The receiving stream must be opened with `waitForTrailers`. Node
 * ends a stream before it resets it, so a truncated body would otherwise look complete.
 */
export class BodyPipe {
  readonly #from: Http2Stream;
  #to: Http2Stream | undefined;
  #trailers = NO_TRAILERS;
  #complete = false;
  #listener: BodyListener | undefined;

  /** Create the pipe as soon as `from` exists, because the body can end before there is a stream to send it to. */
  constructor(from: Http2Stream) {
    this.#from = from;
    from.on("trailers", (joined: IncomingHttpHeaders, _flags: number, raw: string[]) => {
      this.#trailers = forwardableHeaders(joined, raw);
    });
    // A stream also emits "end" when it is reset or loses its connection. This listener has to run before Node's own,
    // which destroys the stream in either case.
    from.prependListener("end", () => {
      if (!from.destroyed && !from.rstCode) this.finish();
      // Node would wait for writes that a closed stream can never send.
      if (from.closed) from.destroy();
    });
  }

  /** Whether the whole body has been forwarded. */
  get complete(): boolean {
    return this.#complete;
  }

  /**
   * Takes the body if it has arrived in full and has no trailers, as is usual for a unary gRPC call. In that case, do
   * not call `start`.
   */
  takeWhole(): Buffer | undefined {
    const from = this.#from;
    const isWhole = from.readableLength > 0 && this.#trailers === NO_TRAILERS && from.state.remoteClose === 1;
    return isWhole ? from.read() : undefined;
  }

  /** Adds a listener, which also receives bytes that are read only to be discarded. Call this before `start`. */
  observe(listener: BodyListener): void {
    this.#listener = listener;
    this.#from.pause().on("data", listener.data);
    if (this.#complete) listener.end(this.#trailers);
  }

  /** Starts copying to `to`. `buffered` holds the chunks that were read before an earlier `stop`. */
  start(to: Http2Stream, onFailure: () => void, buffered?: Buffer[]): void {
    const from = this.#from;
    this.#to = to;
    to.on("wantTrailers", () => {
      try {
        if (this.#complete && !to.closed) to.sendTrailers(this.#trailers);
      } catch (error) {
        logIgnored("forwarding HTTP/2 trailers", error);
        onFailure();
      }
    });
    const resume = (): unknown => this.#to === to && from.resume();
    to.on("drain", resume).on("close", resume);
    if (buffered) for (const chunk of buffered) to.write(chunk);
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

  /** Forwards the rest of a body that ended cleanly. Node would drop those unread bytes along with the connection. */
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
