// This folder carries many independent streams over one connection (the transport), in the yamux wire format. The
// tunnel between a laptop and the agent is one such connection. Mux is the entry point, MuxStream is one stream, and
// Outbox schedules what is written. Every tunnelled byte passes through this code, so keep it cheap.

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
  /** The most streams that may be open, counting those of both sides. Any further stream is refused. */
  streams: number;
  /** The most received bytes that may wait for readers. Above it, the stream that has been stalled longest is reset. */
  unreadBytes: number;
}

interface MuxOptions {
  /** One end must be the client and the other the server, so that their stream ids do not collide. */
  side: "client" | "server";
  onStream(stream: Duplex): void;
  heartbeat?: HeartbeatOptions | undefined;
  limits?: Partial<MuxLimits>;
}

const MUX_LIMITS: MuxLimits = { streams: 16_384, unreadBytes: 128 << 20 };

const DEFAULT_HEARTBEAT: HeartbeatOptions = { everyMs: 2000, deadAfterMs: 6000 };
const MAX_STREAM_ID = 2 ** 32 - 1;
/** How long a closed multiplexer gives its transport to deliver the last frames. */
const LINGER_MS = 2000;

/**
 * Runs many streams over one transport, which it owns. Each stream has its own flow control, half-close and reset.
 * `destroy()` resets a stream. A reset by the peer, or the loss of the transport, destroys it with the code ECONNRESET.
 * Like a socket, the transport must not use a chunk after its write callback, because the chunk's memory is reused.
 */
export class Mux {
  /** Resolves with the error that ended the multiplexer, or with undefined if either side closed it normally. */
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
  /** The error with which streams fail once the multiplexer has ended. */
  #ended: Error | undefined;
  #resolveClosed: (reason: Error | undefined) => void = () => {};

  constructor(transport: Duplex, options: MuxOptions) {
    this.closed = new Promise((resolve) => {
      this.#resolveClosed = resolve;
    });
    this.#transport = transport;
    this.#onStream = options.onStream;
    this.#limits = { ...MUX_LIMITS, ...options.limits };
    this.#nextId = options.side === "client" ? 1 : 2;
    this.#outbox = new Outbox(transport);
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

    const onLost = (): void => this.#abort(transport.errored ?? resetError("The tunnel's connection was closed."));
    transport.on("data", (chunk: Buffer) => this.#read(chunk));
    transport.on("error", (error) => this.#abort(error));
    transport.on("end", onLost).on("close", onLost).resume();
    if (transport.destroyed || transport.readableEnded) onLost();
  }

  /** The latest round-trip time. It is undefined until the first ping, which is sent at once, gets its reply. */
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

  /**
   * Opens a stream, which can be written to at once. This never throws: above the limit, the stream fails with EMFILE.
   */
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

  /** Resets the open streams and ends the transport. Data that a stream has finished writing is still sent. */
  close(reason?: Error): void {
    if (this.#ended) return;
    const failure = reason instanceof MuxProtocolError ? GoAwayReason.protocolError : GoAwayReason.internalError;
    // This is deferred because a stream's writer may call `close` while the outbox is filling a batch.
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
        if (this.#outbox.overflowing) throw new MuxProtocolError("requests without reading the replies");
      }
    } catch (error) {
      // This also catches what a stream's listener throws. The rest of the chunk is lost, so the transport is unusable.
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

  /** Resets the stream that has been stalled longest. Returns false if no stream is stalled. */
  #evict(): boolean {
    let oldest: MuxStream | undefined;
    for (const stream of this.#streams.values()) {
      if ((stream.stalledSince ?? Infinity) < (oldest?.stalledSince ?? Infinity)) oldest = stream;
    }
    oldest?.destroy(resetError("The connection was reset because too much data in the tunnel was left unread."));
    return oldest !== undefined;
  }
}
