import type { Duplex } from "node:stream";
import { messageOf } from "../../util/errors.ts";
import {
  encodeFrameHeader,
  FrameDecoder,
  GoAwayReason,
  MuxFlag,
  type MuxFrame,
  MuxFrameType,
  MuxProtocolError,
} from "./frames.ts";
import { Heartbeat, type HeartbeatOptions } from "./heartbeat.ts";
import { Outbox } from "./outbox.ts";
import { MuxStream, resetError, type StreamHost } from "./stream.ts";

interface MuxLimits {
  /** Open streams, of both sides together. One more is refused. */
  streams: number;
  /** Received bytes that wait for their readers. Past it, the stream that has been stalled longest is reset. */
  unreadBytes: number;
}

interface MuxOptions {
  /** The two ends must differ. */
  side: "client" | "server";
  onStream(stream: Duplex): void;
  heartbeat?: HeartbeatOptions | undefined;
  limits?: Partial<MuxLimits>;
}

const MUX_LIMITS: MuxLimits = { streams: 16_384, unreadBytes: 128 << 20 };

const DEFAULT_HEARTBEAT: HeartbeatOptions = { everyMs: 2000, deadAfterMs: 6000 };
const MAX_STREAM_ID = 2 ** 32 - 1;
/** How long a closed multiplexer leaves its carrier to deliver the last frames. */
const LINGER_MS = 2000;

/**
 * Many streams over one carrier, which it owns. Each has its own flow control, half-close and reset.
 * Like a socket, the carrier must be done with a chunk once it has called back: the chunk's memory is used again.
 * `destroy()` resets a stream; a reset by the peer or the loss of the carrier destroys it with the code ECONNRESET.
 */
export class Mux {
  /** Resolves to why the multiplexer ended, or to nothing if either side closed it without a reason. */
  readonly closed: Promise<Error | undefined>;
  readonly #transport: Duplex;
  readonly #onStream: (stream: Duplex) => void;
  readonly #limits: MuxLimits;
  readonly #outbox: Outbox;
  readonly #heartbeat: Heartbeat;
  readonly #host: StreamHost;
  readonly #decoder = new FrameDecoder();
  readonly #streams = new Map<number, MuxStream>();
  #nextId: number;
  #unreadBytes = 0;
  /** What streams fail with, once the multiplexer has ended. */
  #ended: Error | undefined;
  #resolveClosed: (reason: Error | undefined) => void = () => {};

  constructor(carrier: Duplex, options: MuxOptions) {
    this.closed = new Promise((resolve) => {
      this.#resolveClosed = resolve;
    });
    this.#transport = carrier;
    this.#onStream = options.onStream;
    this.#limits = { ...MUX_LIMITS, ...options.limits };
    this.#nextId = options.side === "client" ? 1 : 2;
    this.#outbox = new Outbox(carrier);
    this.#heartbeat = new Heartbeat(
      options.heartbeat ?? DEFAULT_HEARTBEAT,
      (value) => this.#outbox.send(encodeFrameHeader({ type: MuxFrameType.ping, flags: MuxFlag.syn, id: 0, value })),
      (error) => this.#abort(error),
    );
    this.#host = {
      outbox: this.#outbox,
      transportState: () => ({
        minRttMs: this.#heartbeat.minRttMs,
        freeBytes: this.#limits.unreadBytes - this.#unreadBytes,
      }),
      addUnreadBytes: (bytes) => {
        this.#unreadBytes += bytes;
      },
      forget: (id) => this.#streams.delete(id),
    };

    const lost = (): void => this.#abort(carrier.errored ?? resetError("The tunnel's connection was closed."));
    carrier.on("data", (chunk: Buffer) => this.#read(chunk));
    carrier.on("error", (error) => this.#abort(error));
    carrier.on("end", lost).on("close", lost).resume();
    if (carrier.destroyed || carrier.readableEnded) lost();
  }

  /** The last round trip, once a ping has been answered. The first is sent at once. */
  get rttMs(): number | undefined {
    return this.#heartbeat.rttMs;
  }

  /** How long ago the last byte arrived. */
  get silentMs(): number {
    return this.#heartbeat.silentMs;
  }

  get streams(): number {
    return this.#streams.size;
  }

  /** The stream can be written at once. It never throws: past the limit the stream fails, with the code EMFILE. */
  open(): Duplex {
    if (this.#nextId > MAX_STREAM_ID) this.close(new Error("The tunnel has used up its stream numbers."));
    const id = this.#nextId;
    this.#nextId += 2;
    const stream = new MuxStream(id, this.#host);
    if (this.#ended) {
      stream.failLocally(this.#ended);
    } else if (this.#streams.size >= this.#limits.streams) {
      const message = `The tunnel already carries its limit of ${this.#limits.streams} connections.`;
      stream.failLocally(Object.assign(new Error(message), { code: "EMFILE" }));
    } else {
      this.#streams.set(id, stream);
      this.#outbox.send(encodeFrameHeader({ type: MuxFrameType.window, flags: MuxFlag.syn, id, value: 0 }));
    }
    return stream;
  }

  /** Resolves to the round trip in milliseconds, and rejects if the multiplexer ends first. */
  ping(): Promise<number> {
    return this.#heartbeat.ping();
  }

  /** Resets the open streams and ends the carrier. What a stream has finished writing is still sent. */
  close(reason?: Error): void {
    if (this.#ended) return;
    const failure = reason instanceof MuxProtocolError ? GoAwayReason.protocolError : GoAwayReason.internalError;
    // Deferred because a stream's writer may call this in the middle of a batch.
    queueMicrotask(() => {
      this.#outbox.send(
        encodeFrameHeader({
          type: MuxFrameType.goAway,
          flags: 0,
          id: 0,
          value: reason ? failure : GoAwayReason.normal,
        }),
      );
      this.#outbox.end();
    });
    const linger = setTimeout(() => this.#transport.destroy(), LINGER_MS).unref();
    this.#transport.once("close", () => clearTimeout(linger));
    this.#end(reason);
  }

  #abort(reason: Error | undefined): void {
    this.#end(reason);
    this.#transport.destroy();
  }

  #end(reason: Error | undefined): void {
    if (this.#ended) return;
    this.#ended = resetError(reason ? `The tunnel was lost: ${messageOf(reason)}` : "The tunnel was closed.", reason);
    this.#heartbeat.stop(this.#ended);
    for (const stream of this.#streams.values()) stream.failLocally(this.#ended);
    this.#streams.clear();
    this.#resolveClosed(reason);
  }

  #read(chunk: Buffer): void {
    if (this.#ended) return;
    this.#heartbeat.onData();
    try {
      for (const frame of this.#decoder.decode(chunk)) {
        this.#handle(frame);
        if (this.#ended) return;
        if (this.#outbox.overflowing) throw new MuxProtocolError("requests without reading the answers");
      }
    } catch (error) {
      // A stream's listener that throws lands here too. The rest of the chunk is lost, so the carrier cannot go on.
      this.close(error instanceof Error ? error : new Error(messageOf(error)));
    }
  }

  #handle(frame: MuxFrame): void {
    const { type, flags, id, value } = frame;
    if (type === MuxFrameType.goAway) {
      this.#abort(
        value === GoAwayReason.normal ? undefined : resetError("The other end closed the tunnel after an error."),
      );
    } else if (type === MuxFrameType.ping) {
      if (flags & MuxFlag.syn) this.#outbox.send(encodeFrameHeader({ type, flags: MuxFlag.ack, id, value }));
      else this.#heartbeat.onPong(value);
    } else {
      if (flags & MuxFlag.syn) this.#accept(id);
      // Frames for a stream that we have reset may still be on their way.
      this.#streams.get(id)?.receive(frame);
      while (this.#unreadBytes > this.#limits.unreadBytes && this.#evict());
    }
  }

  #accept(id: number): void {
    if (id % 2 === this.#nextId % 2 || this.#streams.has(id)) throw new MuxProtocolError(`a wrong new stream, ${id}`);
    if (this.#streams.size >= this.#limits.streams) {
      this.#outbox.send(encodeFrameHeader({ type: MuxFrameType.window, flags: MuxFlag.rst, id, value: 0 }));
      return;
    }
    const stream = new MuxStream(id, this.#host);
    this.#streams.set(id, stream);
    this.#outbox.sendWithNext(encodeFrameHeader({ type: MuxFrameType.window, flags: MuxFlag.ack, id, value: 0 }));
    this.#onStream(stream);
  }

  /** False if no stream is stalled. */
  #evict(): boolean {
    let oldest: MuxStream | undefined;
    for (const stream of this.#streams.values()) {
      if ((stream.stalledSince ?? Infinity) < (oldest?.stalledSince ?? Infinity)) oldest = stream;
    }
    oldest?.destroy(resetError("The connection was reset because too much data in the tunnel was left unread."));
    return oldest !== undefined;
  }
}
