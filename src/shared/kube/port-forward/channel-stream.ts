import { Duplex } from "node:stream";
import type { WebSocket } from "ws";
import { ignoreError } from "../../util/debug-log.ts";
import { oneLine } from "../../util/one-line.ts";
import { describeForwardFailure } from "../client/api-errors.ts";

const DATA_CHANNEL = 0;
const ERROR_CHANNEL = 1;
const DATA_PREFIX = Buffer.of(DATA_CHANNEL);
/** The kubelet opens each channel with the port's number. */
const PORT_BYTES = 2;
/** The kubelet drops a connection whose message passes 32 MiB. */
const MAX_MESSAGE_BYTES = 16 << 20;
const BUFFER_BYTES = 256 << 10;
const ABNORMAL_CLOSURE = 1006;

/** A connection to a pod's port in the older channel protocol, which uses one WebSocket for each connection. */
export class ChannelForwardStream extends Duplex {
  readonly #socket: WebSocket;
  readonly #channelsSeen = new Set<number>();

  constructor(socket: WebSocket, failure: (reason: string) => Error) {
    super({ allowHalfOpen: false, highWaterMark: BUFFER_BYTES });
    this.#socket = socket;
    // Closing the client fails every stream. One that no longer has a listener must not crash the process.
    this.on("error", ignoreError("using a port-forward stream"));
    const fail = (reason: string): void => void this.destroy(failure(reason));
    socket.on("message", (message: Buffer) => {
      const channel = message[0] ?? DATA_CHANNEL;
      const payload = message.subarray(this.#channelsSeen.has(channel) ? 1 : 1 + PORT_BYTES);
      if (message.length > 1) this.#channelsSeen.add(channel);
      if (payload.length === 0) return;
      if (channel === ERROR_CHANNEL) fail(describeForwardFailure(payload.toString()));
      else if (channel === DATA_CHANNEL && !this.push(payload)) socket.pause();
    });
    socket.on("error", (error) => fail(oneLine(error.message)));
    socket.on("close", (code) => {
      if (code === ABNORMAL_CLOSURE && !this.writableEnded) fail("the connection was cut");
      else this.push(null);
    });
  }

  override _read(): void {
    this.#socket.resume();
  }

  /** Each message has a cost in the API server and the kubelet, so all pending writes are sent as one. */
  override _writev(writes: { chunk: Buffer }[], done: () => void): void {
    let message = Buffer.concat([DATA_PREFIX, ...writes.map(({ chunk }) => chunk)]);
    while (message.length > MAX_MESSAGE_BYTES) {
      this.#socket.send(message.subarray(0, MAX_MESSAGE_BYTES));
      message = Buffer.concat([DATA_PREFIX, message.subarray(MAX_MESSAGE_BYTES)]);
    }
    // A send fails only on a socket that is closing, and the "close" event then reports the reason.
    this.#socket.send(message, () => done());
  }

  override _final(done: () => void): void {
    this.#socket.close();
    this.#socket.resume();
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.#socket.terminate();
    done(error);
  }
}
