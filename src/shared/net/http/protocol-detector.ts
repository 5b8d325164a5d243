import { METHODS } from "node:http";
import type { Duplex } from "node:stream";
import { ignoreError } from "../../util/debug-log.ts";
import { messageOf } from "../../util/errors.ts";
import { closeGracefully, resetStream, splice } from "../splice.ts";
import { type ConnectionHandler, type PortContext, RAW_HANDLER } from "./connection-handler.ts";
import { isLaptopGone, type RequestDestination } from "./destination.ts";
import type { Dispatcher } from "./dispatcher.ts";
import { Http1Connection } from "./http1/connection.ts";
import { Http2Connection } from "./http2/connection.ts";
import { MAX_HEAD_BYTES } from "./limits.ts";

const ignoreDialError = ignoreError("dialling an upstream for a silent caller");

/** A caller that is silent for this long may be waiting for the server to speak. */
const SILENCE_MS = 25;
/**
 * How long a caller has to show that it speaks HTTP. After that, its bytes are forwarded raw, or it is disconnected if
 * the upstream has failed.
 */
const DETECTION_TIMEOUT_MS = 1000;
const EMPTY: Buffer = Buffer.alloc(0);

interface RawUpstream {
  destination: RequestDestination;
  stream: Duplex;
}

/** Serves the start of a connection, until the caller or the server has shown which protocol is in use. */
export class ProtocolDetector implements ConnectionHandler {
  readonly #socket: Duplex;
  readonly #dispatcher: Dispatcher;
  readonly #port: PortContext;
  #bytes = EMPTY;
  #timer: NodeJS.Timeout | undefined;
  /** The upstream that is dialled for a silent caller, in case the server speaks first (as MySQL and SMTP do). */
  #earlyUpstream: Promise<RawUpstream> | undefined;
  #stopListening: (() => void) | undefined;
  #decided = false;

  constructor(socket: Duplex, dispatcher: Dispatcher, port: PortContext) {
    this.#socket = socket;
    this.#dispatcher = dispatcher;
    this.#port = port;
    socket.on("data", this.#read).on("end", this.#onEnd).on("close", this.#discardEarlyUpstream).resume();
    this.#after(SILENCE_MS, () => void this.#dialEarly());
  }

  get busy(): number {
    return this.#bytes.length > 0 ? 1 : 0;
  }

  closeIdle(): void {
    this.#discardEarlyUpstream();
    closeGracefully(this.#socket);
  }

  readonly #read = (chunk: Buffer): void => {
    this.#bytes = this.#bytes.length > 0 ? Buffer.concat([this.#bytes, chunk]) : chunk;
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const protocol = sniffProtocol(this.#bytes);
    if (protocol === "raw") void this.#spliceRaw();
    else if (protocol === "undecided") this.#after(DETECTION_TIMEOUT_MS, () => void this.#spliceRaw());
    else if (protocol !== "likely-http" || this.#bytes.length > MAX_HEAD_BYTES) {
      this.#discardEarlyUpstream();
      const Connection = protocol === "http2" ? Http2Connection : Http1Connection;
      const connection = new Connection(this.#socket, this.#dispatcher, this.#port);
      this.#port.setHandler(connection);
      connection.read(this.#bytes);
    }
  };

  readonly #onEnd = (): void => {
    if (this.#bytes.length > 0) void this.#spliceRaw();
    else this.closeIdle();
  };

  readonly #discardEarlyUpstream = (): void => {
    this.#stopDetecting();
    this.#earlyUpstream?.then(({ stream }) => closeGracefully(stream), ignoreDialError);
  };

  #stopDetecting(): void {
    this.#decided = true;
    clearTimeout(this.#timer);
    this.#stopListening?.();
    this.#socket.off("data", this.#read).off("end", this.#onEnd).off("close", this.#discardEarlyUpstream);
  }

  /** Node runs timers before it reads sockets. The extra turn lets a busy event loop read the caller's bytes first. */
  #after(ms: number, action: () => void): void {
    clearTimeout(this.#timer);
    const timer = setTimeout(() => setImmediate(() => this.#timer === timer && !this.#decided && action()), ms);
    this.#timer = timer;
  }

  async #dial(): Promise<RawUpstream> {
    const destination = this.#dispatcher.chooseRaw();
    try {
      return { destination, stream: await this.#dispatcher.dial(destination) };
    } catch (error) {
      if (!isLaptopGone(error)) throw error;
      return { destination: undefined, stream: await this.#dispatcher.dial(undefined) };
    }
  }

  async #dialEarly(): Promise<void> {
    this.#earlyUpstream = this.#dial();
    const upstream = await this.#earlyUpstream.catch(ignoreDialError);
    if (this.#decided) return;
    if (upstream && !upstream.stream.destroyed) this.#listenTo(upstream.stream);
    else this.#onEarlyUpstreamLost(() => resetStream(this.#socket));
  }

  #listenTo(stream: Duplex): void {
    const onLost = (): void => {
      this.#stopListening?.();
      stream.destroy();
      this.#onEarlyUpstreamLost(() => closeGracefully(this.#socket));
    };
    const onGreeting = (greeting: Buffer): void => {
      stream.off("data", onGreeting).pause().unshift(greeting);
      if (this.#bytes.length === 0 && !isHttp2ServerPreface(greeting)) void this.#spliceRaw();
    };
    stream.on("data", onGreeting).on("end", onLost).on("close", onLost).resume();
    this.#stopListening = () => stream.off("data", onGreeting).off("end", onLost).off("close", onLost).pause();
  }

  /** The caller is not disconnected at once, because it may be about to send a request for another destination. */
  #onEarlyUpstreamLost(close: () => void): void {
    this.#earlyUpstream = undefined;
    if (this.#bytes.length > 0) return;
    this.#after(DETECTION_TIMEOUT_MS, () => {
      this.#stopDetecting();
      close();
    });
  }

  async #spliceRaw(): Promise<void> {
    this.#stopDetecting();
    this.#socket.pause();
    this.#port.setHandler(RAW_HANDLER);
    try {
      const { destination, stream } = await (this.#earlyUpstream ?? this.#dial());
      this.#dispatcher.count(destination);
      if (this.#bytes.length > 0) stream.write(this.#bytes);
      splice(this.#socket, stream);
    } catch (error) {
      this.#dispatcher.count(undefined);
      this.#dispatcher.log(messageOf(error));
      resetStream(this.#socket);
    }
  }
}

/**
 * `undecided` means that there are too few bytes to tell. `likely-http` is an unfinished request line that can hardly
 * be anything else.
 */
type Protocol = "http1" | "http2" | "raw" | "undecided" | "likely-http";

const HTTP2_PREFACE = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const REQUEST_LINE = /^[\w!#$%&'*+.^`|~-]+ [^\n]* HTTP\/1\.\d[ \t]*\r?\n/;

/** Detects the protocol from a caller's first bytes. */
export function sniffProtocol(bytes: Buffer): Protocol {
  const start = bytes.toString("latin1");
  if (start.startsWith(HTTP2_PREFACE)) return "http2";
  const text = start.replace(/^(?:\r\n){1,4}/, "");
  if (REQUEST_LINE.test(text)) return "http1";
  if (HTTP2_PREFACE.startsWith(text)) return "undecided";
  if (text.includes("\n")) return "raw";
  const method = METHODS.find((known) => `${known} `.startsWith(text.slice(0, known.length + 1)));
  if (!method) return "raw";
  return /^(?:\/|https?:\/\/)/.test(text.slice(method.length + 1)) ? "likely-http" : "undecided";
}

/** Whether a server's first bytes are the SETTINGS frame that HTTP/2 servers send without waiting for the caller. */
function isHttp2ServerPreface(bytes: Buffer): boolean {
  return bytes.length >= 9 && bytes.readUIntBE(0, 3) % 6 === 0 && bytes.toString("hex", 3, 9) === "040000000000";
}
