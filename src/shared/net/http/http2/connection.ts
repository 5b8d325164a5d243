import { createServer, type IncomingHttpHeaders, type ServerHttp2Session, type ServerHttp2Stream } from "node:http2";
import type { Duplex } from "node:stream";
import { messageOf } from "../../../util/errors.ts";
import { KEY_HEADER } from "../../routing/carriers.ts";
import type { ConnectionHandler, PortContext } from "../connection-handler.ts";
import type { Dispatcher } from "../dispatcher.ts";
import { MAX_CANCELLED_STREAMS } from "../limits.ts";
import { CallerSocket } from "./caller-socket.ts";
import { Http2Exchange } from "./exchange.ts";
import { addBaggageKey, forwardableHeaders } from "./headers.ts";
import { CAN_LIFT_CANCEL_LIMIT, SERVER_OPTIONS } from "./options.ts";
import { Http2UpstreamPool } from "./upstream.ts";

/** A caller that speaks HTTP/2 with prior knowledge. Each of its streams is routed on its own. */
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
      cancelled: () => this.#cancelled(),
    });
    createServer(SERVER_OPTIONS)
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
   * A GOAWAY refuses the streams that are on their way. So the caller is warned first, and the answer to a ping shows
   * that they have all arrived. The ping before that makes sure that our SETTINGS are out.
   */
  drain(): void {
    if (this.#draining) return;
    this.#draining = true;
    this.#afterPing(() => {
      this.#callerSocket.warnOfGoaway();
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
    stream.on("error", () => {});
    if (stream.destroyed) return;
    this.#streams++;
    stream.on("close", () => this.#streams--);
    if (this.#port.isDraining()) this.drain();
    const choice = this.#dispatcher.choose(joined[":path"] ?? "", raw);
    const { baggageKey, headerKey } = choice;
    const headers = forwardableHeaders(joined, raw);
    if (baggageKey !== undefined) addBaggageKey(headers, baggageKey);
    if (headerKey !== undefined) headers[KEY_HEADER] = headerKey;
    new Http2Exchange(stream, headers, this.#pool, choice.route).begin(choice);
  };

  /**
   * Where nghttp2's limit cannot be lifted, the caller is moved to a new connection before it gets there.
   * Should it not move in time, a GOAWAY of our own stops the counting, and the open streams go on.
   */
  #cancelled(): void {
    if (CAN_LIFT_CANCEL_LIMIT) return;
    if (++this.#cancels === MAX_CANCELLED_STREAMS / 2) this.drain();
    else if (this.#cancels === MAX_CANCELLED_STREAMS) this.#session?.close();
  }

  #afterPing(action: () => void): void {
    const session = this.#session;
    if (!session || session.destroyed) return;
    session.ping((error) => {
      // A warning after the real GOAWAY would raise its last stream id, which is a protocol error.
      if (!error && !session.closed) action();
    });
  }
}
