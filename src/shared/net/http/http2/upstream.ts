import {
  type ClientHttp2Session,
  type ClientHttp2Stream,
  type ClientSessionRequestOptions,
  connect,
  constants,
  type OutgoingHttpHeaders,
} from "node:http2";
import type { Duplex } from "node:stream";
import type { RequestDestination } from "../dispatcher.ts";
import { MAX_CANCELLED_STREAMS } from "../limits.ts";
import { SESSION_OPTIONS } from "./options.ts";

/** Keeps a link with a long round trip full. It is also the most that we hold for a caller who stops reading. */
const STREAM_WINDOW = 1 << 20;
const SESSION_WINDOW = 16 << 20;

/** One HTTP/2 connection to a pod or a local server. */
export class Http2Upstream {
  readonly destination: RequestDestination;
  /** Whether the server turned out to speak HTTP/2. */
  readonly ready: Promise<boolean>;
  readonly #session: ClientHttp2Session;
  /** For each open stream, what to do just before the connection is lost. */
  readonly #open = new Map<ClientHttp2Stream, () => void>();
  /** None until the server's settings have come. */
  #maxStreams = 0;
  #cancels = 0;
  #closing = false;
  #lost = false;

  constructor(stream: Duplex, destination: RequestDestination) {
    this.destination = destination;
    const lose = (): void => {
      this.#lost = true;
      for (const lastCall of this.#open.values()) lastCall();
      setImmediate(() => this.#session.destroy());
    };
    stream.on("end", lose).on("error", lose).on("close", lose);
    if (!stream.readable) lose();
    const session = connect("http://upstream", {
      ...SESSION_OPTIONS,
      settings: { enablePush: false, initialWindowSize: STREAM_WINDOW },
      createConnection: () => stream,
    });
    this.#session = session;
    session.on("error", () => {});
    session.on("remoteSettings", ({ maxConcurrentStreams = MAX_CANCELLED_STREAMS }) => {
      this.#maxStreams = maxConcurrentStreams;
    });
    session.once("close", () => stream.destroy());
    this.ready = new Promise((resolve) => {
      session.once("close", () => resolve(false));
      session.once("remoteSettings", () => {
        if (!session.destroyed) session.setLocalWindowSize(SESSION_WINDOW);
        resolve(true);
      });
    });
  }

  get lost(): boolean {
    return this.#lost || this.#session.destroyed;
  }

  /** Whether it will never take another stream, as after a GOAWAY. */
  get exhausted(): boolean {
    return this.lost || this.#session.closed || this.#cancels >= MAX_CANCELLED_STREAMS / 2;
  }

  /**
   * Every open stream may yet be cancelled. None is left to queue, because Node closes the session when a queued
   * stream is cancelled.
   */
  get hasRoom(): boolean {
    return !this.exhausted && this.#open.size < Math.min(this.#maxStreams, MAX_CANCELLED_STREAMS - this.#cancels);
  }

  request(headers: OutgoingHttpHeaders, options: ClientSessionRequestOptions, lastCall: () => void): ClientHttp2Stream {
    const stream = this.#session.request(headers, options);
    this.#open.set(stream, lastCall);
    stream.on("error", () => {});
    stream.on("close", () => {
      this.#open.delete(stream);
      if (stream.rstCode !== constants.NGHTTP2_NO_ERROR) this.#cancels++;
      if (this.#closing) this.closeWhenIdle();
    });
    return stream;
  }

  /** Closes it once its streams are over. A GOAWAY now would stop those that have not been sent yet. */
  closeWhenIdle(): void {
    this.#closing = true;
    if (this.#open.size > 0) return;
    if (this.#maxStreams > 0) this.#session.close();
    else this.#session.destroy();
  }
}
