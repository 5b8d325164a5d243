import { Duplex, type Writable } from "node:stream";
import { ignoreError } from "../../util/debug-log.ts";
import { messageOf, UserError } from "../../util/errors.ts";
import { describeForwardFailure } from "../client/api-errors.ts";
import {
  CONTROL,
  dataFrameHeader,
  FIN,
  MAX_DATA_BYTES,
  pingFrame,
  resetFrame,
  SpdyFrameReader,
  synStream,
} from "./spdy-frames.ts";

const ignoreStreamError = ignoreError("using a port-forward stream");

const PING_MS = 2000;
/** After this much silence the connection may be dead, so the session is not used for new streams. */
const MAX_SILENCE_MS = 5000;
const REPLY_TIMEOUT_MS = 15_000;
/**
 * This much certainly fits in the buffers in front of a pod that is not reading. More could block the other streams.
 */
const MAX_UNCONFIRMED_BYTES = 64 << 10;
const MAX_STREAM_ID = 2 ** 30;

/**
 * A port-forward session to one pod, in kubectl's protocol. Opening it connects to no port. Each connection is a pair
 * of streams, one for data and one for errors. The server has no flow control, so a stalled stream blocks all the
 * others.
 */
export class SpdySession {
  readonly closed: Promise<void>;
  readonly #socket: Duplex;
  /** The streams, keyed by the id of the data stream. The id of its error stream is two less. */
  readonly #streams = new Map<number, SpdyStream>();
  readonly #replyTimers = new Map<number, NodeJS.Timeout>();
  readonly #blockedStreams = new Set<SpdyStream>();
  readonly #host: SpdyStreamHost;
  readonly #failure: (reason: string) => Error;
  #lastId = -1;
  /** This uses the wall clock, which keeps running while a laptop sleeps. */
  #lastReceivedAt = Date.now();
  #closing = false;

  constructor(socket: Duplex, failure = (reason: string): Error => new UserError(reason)) {
    this.#socket = socket;
    this.#failure = failure;
    this.#host = {
      send: (frames, done) => sendJoined(socket, frames, done),
      drained: (stream) => this.#drained(stream),
      closed: (stream) => this.#forget(stream),
    };
    const reader = new SpdyFrameReader({
      data: (id, bytes, fin) => this.#onData(id, bytes, fin),
      control: (type, id) => this.#onControl(type, id),
    });
    // Pings also keep a load balancer from dropping an idle connection.
    const pinger = setInterval(() => socket.writableLength === 0 && socket.write(pingFrame(1)), PING_MS);
    socket.on("data", (chunk: Buffer) => {
      this.#lastReceivedAt = Date.now();
      try {
        reader.read(chunk);
      } catch (error) {
        this.#fail(messageOf(error));
      }
    });
    socket.on("error", ignoreError("using a port-forward session"));
    this.closed = new Promise((resolve) => {
      socket.once("close", () => {
        clearInterval(pinger);
        this.#fail("the link to the cluster was cut");
        resolve();
      });
    });
  }

  /** Whether a new connection would get through, without being blocked by data that earlier ones left behind. */
  get isReusable(): boolean {
    if (this.#closing || this.#blockedStreams.size > 0 || Date.now() - this.#lastReceivedAt > MAX_SILENCE_MS)
      return false;
    for (const stream of this.#streams.values()) if (stream.unconfirmedBytes > MAX_UNCONFIRMED_BYTES) return false;
    return this.#lastId < MAX_STREAM_ID;
  }

  /**
   * Data may be written at once. The server handles a stream's frames in order, so there is no need to await its reply.
   */
  open(port: number): SpdyStream {
    const [errorId, id] = [this.#lastId + 2, this.#lastId + 4];
    const headers = { port: String(port), requestid: String(id) };
    this.#lastId = id;
    this.#host.send([
      synStream(errorId, { streamtype: "error", ...headers }, FIN),
      synStream(id, { streamtype: "data", ...headers }, 0),
    ]);
    const stream = new SpdyStream(id, this.#host);
    const onTimeout = (): void => void stream.destroy(this.#failure("the cluster does not respond"));
    this.#streams.set(id, stream);
    this.#replyTimers.set(id, setTimeout(onTimeout, REPLY_TIMEOUT_MS));
    return stream;
  }

  /** Closes it once its streams have ended. */
  closeWhenIdle(): void {
    this.#closing = true;
    if (this.#streams.size === 0) this.#socket.destroy();
  }

  #onData(id: number, bytes: Buffer, fin: boolean): void {
    const stream = this.#streams.get(id);
    if (!stream) {
      const owner = this.#streams.get(id + 2);
      if (bytes.length > 0) owner?.destroy(this.#failure(describeForwardFailure(bytes.toString())));
      else if (fin) owner?.ended("error");
      return;
    }
    if (!stream.receive(bytes)) {
      this.#blockedStreams.add(stream);
      this.#socket.pause();
    }
    if (fin) stream.ended("data");
  }

  #onControl(type: number, id: number): void {
    const stream = this.#streams.get(id);
    if (type === CONTROL.synReply) this.#clearReplyTimer(id);
    else if (type === CONTROL.reset && !stream?.remoteClosed)
      stream?.destroy(this.#failure("the connection was reset"));
    else if (type === CONTROL.ping && id % 2 === 0) this.#socket.write(pingFrame(id));
    else if (type === CONTROL.goAway) this.closeWhenIdle();
  }

  #clearReplyTimer(id: number): void {
    clearTimeout(this.#replyTimers.get(id));
    this.#replyTimers.delete(id);
  }

  #drained(stream: SpdyStream): void {
    if (this.#blockedStreams.delete(stream) && this.#blockedStreams.size === 0) this.#socket.resume();
  }

  #forget(stream: SpdyStream): void {
    this.#streams.delete(stream.id);
    this.#clearReplyTimer(stream.id);
    this.#drained(stream);
    this.#socket.write(resetFrame(stream.id));
    // The session is not reused after an unclean end. The server keeps sending a cancelled download for a while, and
    // may stay blocked on bytes that nobody reads.
    const endedCleanly = stream.remoteClosed && (stream.unconfirmedBytes === 0 || stream.endedLocallyFirst);
    if (!endedCleanly || this.#closing) this.closeWhenIdle();
  }

  #fail(reason: string): void {
    this.#closing = true;
    for (const stream of this.#streams.values()) if (!stream.remoteClosed) stream.destroy(this.#failure(reason));
    this.#socket.destroy();
  }
}

const BUFFER_BYTES = 256 << 10;

/** What a stream needs of its session. */
interface SpdyStreamHost {
  send(frames: Buffer[], done?: () => void): void;
  /** The stream's reader is ready for more. */
  drained(stream: SpdyStream): void;
  closed(stream: SpdyStream): void;
}

/** One connection to a port of the pod. */
class SpdyStream extends Duplex {
  readonly id: number;
  /** The bytes sent since the pod last sent any. As far as we know, they are still waiting to be read. */
  unconfirmedBytes = 0;
  /** Whether the runtime has closed its connection to the pod's port. */
  remoteClosed = false;
  /** Whether our side had ended before that. */
  endedLocallyFirst = false;
  readonly #host: SpdyStreamHost;
  readonly #ended = new Set<string>();

  constructor(id: number, host: SpdyStreamHost) {
    super({ allowHalfOpen: false, highWaterMark: BUFFER_BYTES });
    this.id = id;
    this.#host = host;
    this.on("error", ignoreStreamError);
  }

  /** Returns false if the reader is behind. */
  receive(bytes: Buffer): boolean {
    if (this.remoteClosed || bytes.length === 0) return true;
    this.unconfirmedBytes = 0;
    return this.push(bytes);
  }

  /**
   * containerd ends the data stream before it reports a failure, so an end is clean only once the error stream has
   * ended too.
   */
  ended(which: "data" | "error"): void {
    if (this.remoteClosed || this.#ended.add(which).size < 2) return;
    this.remoteClosed = true;
    this.push(null);
    this.#host.drained(this);
  }

  override _read(): void {
    this.#host.drained(this);
  }

  override _writev(writes: { chunk: Buffer }[], done: () => void): void {
    const frames: Buffer[] = [];
    for (const { chunk } of this.remoteClosed ? [] : writes) {
      this.unconfirmedBytes += chunk.length;
      for (let at = 0; at < chunk.length; at += MAX_DATA_BYTES) {
        const part = chunk.subarray(at, at + MAX_DATA_BYTES);
        frames.push(dataFrameHeader(this.id, part.length), part);
      }
    }
    if (frames.length > 0) this.#host.send(frames, done);
    else done();
  }

  override _final(done: () => void): void {
    this.endedLocallyFirst = !this.remoteClosed;
    if (this.remoteClosed) done();
    else this.#host.send([dataFrameHeader(this.id, 0, FIN)], done);
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.#host.closed(this);
    done(error);
  }
}

const MIN_REUSE_BYTES = 16 << 10;
const SPARE_BYTES = 640 << 10;

/**
 * A reusable buffer, because a new one for each large write would keep the garbage collector busy. It is undefined
 * while it is being sent.
 */
let spare: Buffer | undefined;

/** Sends `parts` in one write. That fails only on a socket that is closing, whose "close" event reports the reason. */
function sendJoined(socket: Writable, parts: Buffer[], done?: () => void): void {
  const length = parts.reduce((sum, part) => sum + part.length, 0);
  if (length < MIN_REUSE_BYTES || length > SPARE_BYTES) {
    socket.write(Buffer.concat(parts, length), () => done?.());
    return;
  }
  const buffer = spare ?? Buffer.allocUnsafeSlow(SPARE_BYTES);
  spare = undefined;
  let at = 0;
  for (const part of parts) at += part.copy(buffer, at);
  socket.write(buffer.subarray(0, length), (error) => {
    if (!error) spare = buffer;
    done?.();
  });
}
