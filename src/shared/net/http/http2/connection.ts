import { createServer, type IncomingHttpHeaders, type ServerHttp2Session, type ServerHttp2Stream } from "node:http2";
import type { Duplex } from "node:stream";
import { messageOf } from "../../../util/errors.ts";
import { KEY_HEADER } from "../../routing/carriers.ts";
import type { Dispatcher } from "../dispatcher.ts";
import { SAFE_CANCELS } from "../limits.ts";
import type { Port, Stage } from "../stage.ts";
import { CallerLink } from "./caller-link.ts";
import { Exchange } from "./exchange.ts";
import { addBaggageKey, outgoing } from "./headers.ts";
import { ALLOWS_ANY_CANCELS, SERVER_OPTIONS } from "./options.ts";
import { UpstreamPool } from "./pool.ts";

/** A caller that speaks HTTP/2 with prior knowledge. Each of its streams is routed on its own. */
export class Http2Connection implements Stage {
  readonly #dispatcher: Dispatcher;
  readonly #port: Port;
  readonly #link: CallerLink;
  readonly #pool: UpstreamPool;
  readonly #socket: Duplex;
  #session: ServerHttp2Session | undefined;
  #streams = 0;
  #cancels = 0;
  #leaving = false;

  constructor(socket: Duplex, dispatcher: Dispatcher, port: Port) {
    this.#socket = socket;
    this.#dispatcher = dispatcher;
    this.#port = port;
    this.#pool = new UpstreamPool(dispatcher);
    this.#link = new CallerLink(socket, {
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
      .emit("connection", this.#link);
  }

  get busy(): number {
    return this.#streams || (this.#socket.writableLength > 0 ? 1 : 0);
  }

  read(chunk: Buffer): void {
    this.#link.receive(chunk);
  }

  /**
   * A GOAWAY refuses the streams that are on their way. So the caller is warned first, and the answer to a ping shows
   * that they have all arrived. The ping before that makes sure that our SETTINGS are out.
   */
  drain(): void {
    if (this.#leaving) return;
    this.#leaving = true;
    this.#afterPing(() => {
      this.#link.warnOfGoaway();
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
    const headers = outgoing(joined, raw);
    if (baggageKey !== undefined) addBaggageKey(headers, baggageKey);
    if (headerKey !== undefined) headers[KEY_HEADER] = headerKey;
    new Exchange(stream, headers, this.#pool, choice.route).begin(choice);
  };

  /**
   * Where nghttp2's limit cannot be lifted, the caller is moved to a new connection before it gets there.
   * Should it not move in time, a GOAWAY of our own stops the counting, and the open streams go on.
   */
  #cancelled(): void {
    if (ALLOWS_ANY_CANCELS) return;
    if (++this.#cancels === SAFE_CANCELS / 2) this.drain();
    else if (this.#cancels === SAFE_CANCELS) this.#session?.close();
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
