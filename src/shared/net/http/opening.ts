import type { Duplex } from "node:stream";
import { messageOf } from "../../util/errors.ts";
import { reset, splice } from "../splice.ts";
import { type Destination, type Dispatcher, isLaptopGone } from "./dispatcher.ts";
import { hangUp } from "./hang-up.ts";
import { Http1Connection } from "./http1/connection.ts";
import { Http2Connection } from "./http2/connection.ts";
import { MAX_HEAD_BYTES } from "./limits.ts";
import { isHttp2Greeting, sniff } from "./sniff.ts";
import { type Port, RAW, type Stage } from "./stage.ts";

/** A caller that is silent for this long may be waiting for the server to speak. */
const SILENCE_MS = 25;
/** How long a caller has to show that it speaks HTTP, once the only other way is to stall or to fail it. */
const PATIENCE_MS = 1000;
const EMPTY: Buffer = Buffer.alloc(0);

interface RawUpstream {
  destination: Destination;
  stream: Duplex;
}

/** The start of a connection, until the caller or the server has shown which protocol it is. */
export class Opening implements Stage {
  readonly #socket: Duplex;
  readonly #dispatcher: Dispatcher;
  readonly #port: Port;
  #bytes = EMPTY;
  #timer: NodeJS.Timeout | undefined;
  /** Dialled for a silent caller, in case the server speaks first. */
  #early: Promise<RawUpstream> | undefined;
  #stopListening: (() => void) | undefined;
  #decided = false;

  constructor(socket: Duplex, dispatcher: Dispatcher, port: Port) {
    this.#socket = socket;
    this.#dispatcher = dispatcher;
    this.#port = port;
    socket.on("data", this.#read).on("end", this.#ended).on("close", this.#dropEarly).resume();
    this.#after(SILENCE_MS, () => void this.#dialEarly());
  }

  get busy(): number {
    return this.#bytes.length > 0 ? 1 : 0;
  }

  closeIdle(): void {
    this.#dropEarly();
    hangUp(this.#socket);
  }

  readonly #read = (chunk: Buffer): void => {
    this.#bytes = this.#bytes.length > 0 ? Buffer.concat([this.#bytes, chunk]) : chunk;
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const protocol = sniff(this.#bytes);
    if (protocol === "raw") void this.#passRaw();
    else if (protocol === "undecided") this.#after(PATIENCE_MS, () => void this.#passRaw());
    else if (protocol !== "likely-http" || this.#bytes.length > MAX_HEAD_BYTES) {
      this.#dropEarly();
      const Connection = protocol === "http2" ? Http2Connection : Http1Connection;
      const connection = new Connection(this.#socket, this.#dispatcher, this.#port);
      this.#port.handOver(connection);
      connection.read(this.#bytes);
    }
  };

  readonly #ended = (): void => {
    if (this.#bytes.length > 0) void this.#passRaw();
    else this.closeIdle();
  };

  readonly #dropEarly = (): void => {
    this.#decide();
    this.#early?.then(
      ({ stream }) => hangUp(stream),
      () => {},
    );
  };

  #decide(): void {
    this.#decided = true;
    clearTimeout(this.#timer);
    this.#stopListening?.();
    this.#socket.off("data", this.#read).off("end", this.#ended).off("close", this.#dropEarly);
  }

  /** Timers run before sockets are read, so on a busy loop the caller gets one more turn to be heard. */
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
    this.#early = this.#dial();
    const upstream = await this.#early.catch(() => undefined);
    if (this.#decided) return;
    if (upstream && !upstream.stream.destroyed) this.#listenTo(upstream.stream);
    else this.#loseEarly(() => reset(this.#socket));
  }

  #listenTo(stream: Duplex): void {
    const lost = (): void => {
      this.#stopListening?.();
      stream.destroy();
      this.#loseEarly(() => hangUp(this.#socket));
    };
    const greeted = (greeting: Buffer): void => {
      stream.off("data", greeted).pause().unshift(greeting);
      if (this.#bytes.length === 0 && !isHttp2Greeting(greeting)) void this.#passRaw();
    };
    stream.on("data", greeted).on("end", lost).on("close", lost).resume();
    this.#stopListening = () => stream.off("data", greeted).off("end", lost).off("close", lost).pause();
  }

  /** A request that is on its way may be for another destination, so the caller is not failed at once. */
  #loseEarly(close: () => void): void {
    this.#early = undefined;
    if (this.#bytes.length > 0) return;
    this.#after(PATIENCE_MS, () => {
      this.#decide();
      close();
    });
  }

  async #passRaw(): Promise<void> {
    this.#decide();
    this.#socket.pause();
    this.#port.handOver(RAW);
    try {
      const { destination, stream } = await (this.#early ?? this.#dial());
      this.#dispatcher.count(destination);
      if (this.#bytes.length > 0) stream.write(this.#bytes);
      splice(this.#socket, stream);
    } catch (error) {
      this.#dispatcher.count(undefined);
      this.#dispatcher.log(messageOf(error));
      reset(this.#socket);
    }
  }
}
