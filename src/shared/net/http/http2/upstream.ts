import {
  type ClientHttp2Session,
  type ClientHttp2Stream,
  type ClientSessionRequestOptions,
  connect,
  constants,
  type OutgoingHttpHeaders,
} from "node:http2";
import type { Duplex } from "node:stream";
import { ignoreError } from "../../../util/debug-log.ts";
import { UserError } from "../../../util/errors.ts";
import { closeGracefully } from "../../splice.ts";
import { describeDestination, type RequestDestination } from "../destination.ts";
import type { Dispatcher } from "../dispatcher.ts";
import { MAX_CANCELLED_STREAMS, SESSION_OPTIONS } from "../limits.ts";

const ignoreUpstreamError = ignoreError("using an HTTP/2 upstream");

/** This is large enough to fill a high-latency link. It is also the most we buffer for a caller that stops reading. */
const STREAM_WINDOW = 1 << 20;
const SESSION_WINDOW = 16 << 20;

/** One HTTP/2 connection to a pod or a local server. */
export class Http2Upstream {
  readonly destination: RequestDestination;
  /** Whether the server turned out to speak HTTP/2. */
  readonly ready: Promise<boolean>;
  readonly #session: ClientHttp2Session;
  /** Maps each open stream to a callback that runs just before the connection is lost. */
  readonly #open = new Map<ClientHttp2Stream, () => void>();
  /** This is 0 until the server's SETTINGS frame has arrived. */
  #maxStreams = 0;
  #cancels = 0;
  #closing = false;
  #lost = false;

  constructor(stream: Duplex, destination: RequestDestination) {
    this.destination = destination;
    const onLost = (): void => {
      this.#lost = true;
      for (const beforeLoss of this.#open.values()) beforeLoss();
      setImmediate(() => this.#session.destroy());
    };
    stream.on("end", onLost).on("error", onLost).on("close", onLost);
    if (!stream.readable) onLost();
    const session = connect("http://upstream", {
      ...SESSION_OPTIONS,
      settings: { enablePush: false, initialWindowSize: STREAM_WINDOW },
      createConnection: () => stream,
    });
    this.#session = session;
    session.on("error", ignoreUpstreamError);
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
   * Whether it can take another stream now. Every open stream counts towards the limit on cancellations, because it may
   * still be cancelled. No stream is allowed to queue, because Node closes the session when a queued stream is
   * cancelled.
   */
  get hasRoom(): boolean {
    return !this.exhausted && this.#open.size < Math.min(this.#maxStreams, MAX_CANCELLED_STREAMS - this.#cancels);
  }

  request(
    headers: OutgoingHttpHeaders,
    options: ClientSessionRequestOptions,
    beforeLoss: () => void,
  ): ClientHttp2Stream {
    const stream = this.#session.request(headers, options);
    this.#open.set(stream, beforeLoss);
    stream.on("error", ignoreUpstreamError);
    stream.on("close", () => {
      this.#open.delete(stream);
      if (stream.rstCode !== constants.NGHTTP2_NO_ERROR) this.#cancels++;
      if (this.#closing) this.closeWhenIdle();
    });
    return stream;
  }

  /**
   * Closes the connection once its streams have finished. An earlier GOAWAY would stop streams that are not yet sent.
   */
  closeWhenIdle(): void {
    this.#closing = true;
    if (this.#open.size > 0) return;
    if (this.#maxStreams > 0) this.#session.close();
    else this.#session.destroy();
  }
}

/** A connection may fail because its pod or laptop has just gone away. A second dial then reaches a different one. */
const MAX_DIALS = 2;

/** The upstreams of one caller's connection. Each destination has one, and gets more when that one is full. */
export class Http2UpstreamPool {
  readonly #dispatcher: Dispatcher;
  readonly #upstreams = new Set<Http2Upstream>();
  readonly #dialling = new Map<RequestDestination, Promise<void>>();
  #closed = false;

  constructor(dispatcher: Dispatcher) {
    this.#dispatcher = dispatcher;
  }

  /** Returns an upstream that can take a stream right now. */
  find(destination: RequestDestination): Http2Upstream | undefined {
    for (const upstream of this.#upstreams) {
      if (upstream.destination === destination && upstream.hasRoom) return upstream;
    }
    return undefined;
  }

  /** Opens an upstream, which `find` then returns. Concurrent calls share one dial. Rejects if the dial fails. */
  open(destination: RequestDestination): Promise<void> {
    const dialling =
      this.#dialling.get(destination) ?? this.#add(destination).finally(() => this.#dialling.delete(destination));
    this.#dialling.set(destination, dialling);
    return dialling;
  }

  close(): void {
    this.#closed = true;
    for (const upstream of this.#upstreams) this.#retire(upstream);
  }

  #retire(upstream: Http2Upstream): void {
    this.#upstreams.delete(upstream);
    upstream.closeWhenIdle();
  }

  async #add(destination: RequestDestination): Promise<void> {
    for (const upstream of this.#upstreams) {
      const isUnwanted = this.#dispatcher.isRemoved(upstream.destination) && !this.#dialling.has(upstream.destination);
      if (upstream.exhausted || isUnwanted) this.#retire(upstream);
    }
    for (let dials = 0; dials < MAX_DIALS && !this.#closed; dials++) {
      const stream = await this.#dispatcher.dial(destination);
      if (this.#closed) return closeGracefully(stream);
      if (stream.destroyed) continue;
      const upstream = new Http2Upstream(stream, destination);
      this.#upstreams.add(upstream);
      if ((await upstream.ready) && upstream.hasRoom) return;
      this.#retire(upstream);
    }
    throw new UserError(
      `${describeDestination(destination)} did not accept HTTP/2 without TLS (h2c), which this caller speaks. Does it serve only HTTP/1.1?`,
    );
  }
}
