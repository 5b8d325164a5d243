import type { Duplex } from "node:stream";
import { messageOf, UserError } from "../../util/errors.ts";
import { describeForwardFailure } from "../client/api-errors.ts";
import { sendJoined } from "../send-joined.ts";
import { CONTROL, FIN, pingFrame, resetFrame, SpdyFrameReader, synStream } from "./spdy-frames.ts";
import { SpdyStream, type SpdyStreamHost } from "../spdy-stream.ts";

const PING_MS = 2000;
/** With no word for this long, the link may be gone, and a new connection is not entrusted to it. */
const MAX_SILENCE_MS = 5000;
const REPLY_TIMEOUT_MS = 15_000;
/** What surely fits into the buffers before a pod that does not read. More would hold up the streams behind it. */
const MAX_UNCONFIRMED_BYTES = 64 << 10;
const MAX_STREAM_ID = 2 ** 30;

/**
 * kubectl's protocol, to one pod. Opening it dials nothing there: each connection is a pair of streams on it.
 * The server has no flow control, so a stream that stalls holds up all the others.
 */
export class SpdySession {
  readonly closed: Promise<void>;
  readonly #socket: Duplex;
  /** By the id of the data stream. The id of its error stream is two less. */
  readonly #streams = new Map<number, SpdyStream>();
  readonly #replyTimers = new Map<number, NodeJS.Timeout>();
  readonly #blockedStreams = new Set<SpdyStream>();
  readonly #host: SpdyStreamHost;
  readonly #failure: (why: string) => Error;
  #lastId = -1;
  /** By the wall clock, which goes on while a laptop sleeps. */
  #lastReceivedAt = Date.now();
  #closing = false;

  constructor(socket: Duplex, failure = (why: string): Error => new UserError(why)) {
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
    socket.on("error", () => {});
    this.closed = new Promise((resolve) => {
      socket.once("close", () => {
        clearInterval(pinger);
        this.#fail("the link to the cluster was cut");
        resolve();
      });
    });
  }

  /** Whether a new connection would get through, and not be held up by what earlier ones left. */
  get isReusable(): boolean {
    if (this.#closing || this.#blockedStreams.size > 0 || Date.now() - this.#lastReceivedAt > MAX_SILENCE_MS)
      return false;
    for (const stream of this.#streams.values()) if (stream.unconfirmedBytes > MAX_UNCONFIRMED_BYTES) return false;
    return this.#lastId < MAX_STREAM_ID;
  }

  /** Data may follow at once: the server takes a stream's frames in order, so no round trip is spent on its reply. */
  open(port: number): SpdyStream {
    const [errorId, id] = [this.#lastId + 2, this.#lastId + 4];
    const headers = { port: String(port), requestid: String(id) };
    this.#lastId = id;
    this.#host.send([
      synStream(errorId, { streamtype: "error", ...headers }, FIN),
      synStream(id, { streamtype: "data", ...headers }, 0),
    ]);
    const stream = new SpdyStream(id, this.#host);
    const late = (): void => void stream.destroy(this.#failure("the cluster does not answer"));
    this.#streams.set(id, stream);
    this.#replyTimers.set(id, setTimeout(late, REPLY_TIMEOUT_MS));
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
    // The server goes on sending a cancelled download for a while, and may never get rid of bytes that nobody reads.
    const endedWell = stream.remoteClosed && (stream.unconfirmedBytes === 0 || stream.endedLocallyFirst);
    if (!endedWell || this.#closing) this.closeWhenIdle();
  }

  #fail(why: string): void {
    this.#closing = true;
    for (const stream of this.#streams.values()) if (!stream.remoteClosed) stream.destroy(this.#failure(why));
    this.#socket.destroy();
  }
}
