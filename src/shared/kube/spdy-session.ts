import type { Duplex } from "node:stream";
import { messageOf, UserError } from "../util/errors.ts";
import { forwardFailure } from "./api-errors.ts";
import { sendJoined } from "./send-joined.ts";
import { CONTROL, FIN, FrameReader, pingFrame, resetFrame, synStream } from "./spdy-frames.ts";
import { SpdyStream, type Wire } from "./spdy-stream.ts";

const PING_MS = 2000;
/** With no word for this long, the link may be gone, and a new connection is not entrusted to it. */
const SUSPECT_MS = 5000;
const REPLY_MS = 15_000;
/** What surely fits into the buffers before a pod that does not read. More would hold up the streams behind it. */
const HARMLESS_BYTES = 64 << 10;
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
  readonly #replies = new Map<number, NodeJS.Timeout>();
  readonly #behind = new Set<SpdyStream>();
  readonly #wire: Wire;
  readonly #failure: (why: string) => Error;
  #lastId = -1;
  /** By the wall clock, which goes on while a laptop sleeps. */
  #heardAt = Date.now();
  #retired = false;

  constructor(socket: Duplex, failure = (why: string): Error => new UserError(why)) {
    this.#socket = socket;
    this.#failure = failure;
    this.#wire = {
      send: (frames, done) => sendJoined(socket, frames, done),
      drained: (stream) => this.#drained(stream),
      closed: (stream) => this.#forget(stream),
    };
    const reader = new FrameReader({
      data: (id, bytes, fin) => this.#onData(id, bytes, fin),
      control: (type, id) => this.#onControl(type, id),
    });
    // Pings also keep a load balancer from dropping an idle connection.
    const pinger = setInterval(() => socket.writableLength === 0 && socket.write(pingFrame(1)), PING_MS);
    socket.on("data", (chunk: Buffer) => {
      this.#heardAt = Date.now();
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
  get isFit(): boolean {
    if (this.#retired || this.#behind.size > 0 || Date.now() - this.#heardAt > SUSPECT_MS) return false;
    for (const stream of this.#streams.values()) if (stream.unansweredBytes > HARMLESS_BYTES) return false;
    return this.#lastId < MAX_STREAM_ID;
  }

  /** Data may follow at once: the server takes a stream's frames in order, so no round trip is spent on its reply. */
  open(port: number): SpdyStream {
    const [errorId, id] = [this.#lastId + 2, this.#lastId + 4];
    const headers = { port: String(port), requestid: String(id) };
    this.#lastId = id;
    this.#wire.send([
      synStream(errorId, { streamtype: "error", ...headers }, FIN),
      synStream(id, { streamtype: "data", ...headers }, 0),
    ]);
    const stream = new SpdyStream(id, this.#wire);
    const late = (): void => void stream.destroy(this.#failure("the cluster does not answer"));
    this.#streams.set(id, stream);
    this.#replies.set(id, setTimeout(late, REPLY_MS));
    return stream;
  }

  /** Closes it once its streams have ended. */
  retire(): void {
    this.#retired = true;
    if (this.#streams.size === 0) this.#socket.destroy();
  }

  #onData(id: number, bytes: Buffer, fin: boolean): void {
    const stream = this.#streams.get(id);
    if (!stream) {
      const owner = this.#streams.get(id + 2);
      if (bytes.length > 0) owner?.destroy(this.#failure(forwardFailure(bytes.toString())));
      else if (fin) owner?.ended("error");
      return;
    }
    if (!stream.receive(bytes)) {
      this.#behind.add(stream);
      this.#socket.pause();
    }
    if (fin) stream.ended("data");
  }

  #onControl(type: number, id: number): void {
    const stream = this.#streams.get(id);
    if (type === CONTROL.synReply) this.#stopClock(id);
    else if (type === CONTROL.reset && !stream?.isOver) stream?.destroy(this.#failure("the connection was reset"));
    else if (type === CONTROL.ping && id % 2 === 0) this.#socket.write(pingFrame(id));
    else if (type === CONTROL.goAway) this.retire();
  }

  #stopClock(id: number): void {
    clearTimeout(this.#replies.get(id));
    this.#replies.delete(id);
  }

  #drained(stream: SpdyStream): void {
    if (this.#behind.delete(stream) && this.#behind.size === 0) this.#socket.resume();
  }

  #forget(stream: SpdyStream): void {
    this.#streams.delete(stream.id);
    this.#stopClock(stream.id);
    this.#drained(stream);
    this.#socket.write(resetFrame(stream.id));
    // The server goes on sending a cancelled download for a while, and may never get rid of bytes that nobody reads.
    const endedWell = stream.isOver && (stream.unansweredBytes === 0 || stream.finishedFirst);
    if (!endedWell || this.#retired) this.retire();
  }

  #fail(why: string): void {
    this.#retired = true;
    for (const stream of this.#streams.values()) if (!stream.isOver) stream.destroy(this.#failure(why));
    this.#socket.destroy();
  }
}
