// This folder is the HTTP/2 side of the proxy, which also carries gRPC. This file accepts a caller's connection, and
// exchange.ts forwards each of its streams.
import { createServer, type IncomingHttpHeaders, type ServerHttp2Session, type ServerHttp2Stream } from "node:http2";
import type { Duplex } from "node:stream";
import { ignoreError } from "../../../util/debug-log.ts";
import { messageOf } from "../../../util/errors.ts";
import { KEY_HEADER } from "../../routing/carriers.ts";
import type { ConnectionHandler, PortContext } from "../connection-handler.ts";
import type { Dispatcher } from "../dispatcher.ts";
import { CAN_LIFT_CANCEL_LIMIT, MAX_CANCELLED_STREAMS, MAX_HTTP2_STREAMS, SERVER_OPTIONS } from "../limits.ts";
import { CallerSocket } from "./caller-socket.ts";
import { Http2Exchange } from "./exchange.ts";
import { addBaggageKey, forwardableHeaders } from "./headers.ts";
import { Http2UpstreamPool } from "./upstream.ts";

const ignoreStreamError = ignoreError("serving a caller's HTTP/2 stream");

/** Serves a caller that speaks HTTP/2 with prior knowledge (h2c). Each of its streams is routed separately. */
export class Http2Connection implements ConnectionHandler {
  readonly #dispatcher: Dispatcher;
  readonly #port: PortContext;
  readonly #callerSocket: CallerSocket;
  readonly #pool: Http2UpstreamPool;
  readonly #socket: Duplex;
  #session: ServerHttp2Session | undefined;
  #streams = 0;
  #cancels = 0;
  #draining = false;

  constructor(socket: Duplex, dispatcher: Dispatcher, port: PortContext) {
    this.#socket = socket;
    this.#dispatcher = dispatcher;
    this.#port = port;
    this.#pool = new Http2UpstreamPool(dispatcher);
    this.#callerSocket = new CallerSocket(socket, {
      isDestroyed: () => this.#session?.destroyed === true,
      onCancel: () => this.#onCancel(),
    });
    const maxConcurrentStreams = dispatcher.http2Limits?.maxStreams ?? MAX_HTTP2_STREAMS;
    createServer({ ...SERVER_OPTIONS, settings: { ...SERVER_OPTIONS.settings, maxConcurrentStreams } })
      .on("session", (session) => {
        this.#session = session;
        session.once("close", () => this.#pool.close());
      })
      .on("sessionError", (error) => dispatcher.log(`ended an HTTP/2 connection: ${messageOf(error)}`))
      .on("stream", this.#serve)
      .emit("connection", this.#callerSocket);
  }

  get busy(): number {
    return this.#streams || (this.#socket.writableLength > 0 ? 1 : 0);
  }

  read(chunk: Buffer): void {
    this.#callerSocket.receive(chunk);
  }

  /**
   * Shuts down gracefully. A plain GOAWAY would refuse the streams that are still in transit. So the caller first gets
   * a shutdown notice, and the reply to a ping then proves that all its streams have arrived. An earlier ping makes
   * sure that our SETTINGS frame was sent before the notice.
   */
  drain(): void {
    if (this.#draining) return;
    this.#draining = true;
    this.#afterPing(() => {
      this.#callerSocket.sendShutdownNotice();
      this.#afterPing(() => this.#session?.close());
    });
  }

  closeIdle(): void {
    this.#session?.close();
  }

  readonly #serve = (
    stream: ServerHttp2Stream,
    joined: IncomingHttpHeaders,
    _flags: number,
    raw: string[] = [],
  ): void => {
    stream.on("error", ignoreStreamError);
    if (stream.destroyed) return;
    this.#streams++;
    stream.on("close", () => this.#streams--);
    if (this.#port.isDraining()) this.drain();
    const decision = this.#dispatcher.choose(joined[":path"] ?? "", raw);
    const { baggageKey, headerKey } = decision;
    const headers = forwardableHeaders(joined, raw);
    if (baggageKey !== undefined) addBaggageKey(headers, baggageKey);
    if (headerKey !== undefined) headers[KEY_HEADER] = headerKey;
    new Http2Exchange(stream, headers, this.#pool, decision.route).begin(decision);
  };

  /**
   * Where nghttp2's limit on cancelled streams cannot be lifted, this asks the caller to reconnect before it reaches
   * the limit. If the caller is too slow, our own GOAWAY stops nghttp2 from counting, and the open streams continue.
   */
  #onCancel(): void {
    if (CAN_LIFT_CANCEL_LIMIT) return;
    if (++this.#cancels === MAX_CANCELLED_STREAMS / 2) this.drain();
    else if (this.#cancels === MAX_CANCELLED_STREAMS) this.#session?.close();
  }

  #afterPing(action: () => void): void {
    const session = this.#session;
    if (!session || session.destroyed) return;
    session.ping((error) => {
      // A notice after the real GOAWAY would raise the last stream id, which is a protocol error.
      if (!error && !session.closed) action();
    });
  }
}
