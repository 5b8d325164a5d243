import type { Socket } from "node:net";
import { Readable } from "node:stream";
import { encodeChunk, encodeHead, encodeLastChunk } from "../../../shared/net/content/wire-text.ts";
import type { ComparableResponse } from "../diff/diff.ts";
import type { DialServer, ReplayClient, ReplaySendOptions } from "./client.ts";
import { ResponseReader } from "./http1-answer.ts";
import { SAFE_METHODS } from "./options.ts";
import type { ReplayRequest } from "./request.ts";

/** Writes heads itself: node:http adds headers of its own, and cannot speak HTTP/1.0. */
export class Http1Client implements ReplayClient {
  readonly #dial: DialServer;
  #idle: Socket | undefined;

  constructor(dial: DialServer) {
    this.#dial = dial;
  }

  async send(request: ReplayRequest, sending: ReplaySendOptions): Promise<ComparableResponse> {
    // A server may close a kept connection just as it is used, and only a safe request may then be sent again.
    const kept = this.#idle;
    if (kept?.readyState === "open" && SAFE_METHODS.includes(request.head.method)) {
      this.#idle = undefined;
      const reader = new ResponseReader(request.head);
      try {
        return await this.#exchange(kept, request, reader, sending);
      } catch (error) {
        if (reader.began || sending.signal.aborted) throw error;
      }
    }
    this.close();
    return this.#exchange(await this.#dial(), request, new ResponseReader(request.head), sending);
  }

  close(): void {
    this.#idle?.destroy();
    this.#idle = undefined;
  }

  async #exchange(
    socket: Socket,
    request: ReplayRequest,
    reader: ResponseReader,
    sending: ReplaySendOptions,
  ): Promise<ComparableResponse> {
    const { signal, headOnly } = sending;
    signal.throwIfAborted();
    const source = Readable.from(encodeRequest(request), { objectMode: false });
    const { promise, stop } = readResponse(socket, reader, headOnly);
    const abort = (): void => void socket.destroy(signal.reason);
    signal.addEventListener("abort", abort);
    source.on("error", (error) => socket.destroy(error)).pipe(socket, { end: false });
    try {
      const answer = await promise;
      if (answer.body && reader.persistent && request.head.persistent && source.readableEnded) this.#idle = socket;
      return answer;
    } finally {
      signal.removeEventListener("abort", abort);
      stop();
      source.unpipe(socket).destroy();
      if (this.#idle !== socket) socket.destroy();
    }
  }
}

function readResponse(
  socket: Socket,
  reader: ResponseReader,
  headOnly: boolean,
): { promise: Promise<ComparableResponse>; stop(): void } {
  let stop = (): void => {};
  const promise = new Promise<ComparableResponse>((resolve, reject) => {
    const onData = (bytes: Buffer): void => {
      try {
        const answer = reader.push(bytes) ?? (headOnly ? reader.head : undefined);
        if (answer) resolve(answer);
      } catch (error) {
        reject(error);
      }
    };
    const onEnd = (): void => {
      const answer = reader.end();
      if (answer) resolve(answer);
      else
        reject(new Error(`the server hung up ${reader.began ? "in the middle of its answer" : "without an answer"}`));
    };
    socket.on("data", onData).on("end", onEnd).on("error", reject);
    stop = () => void socket.off("data", onData).off("end", onEnd).off("error", reject);
  });
  return { promise, stop };
}

function* encodeRequest({ protocol, head, headers, trailers, body }: ReplayRequest): Generator<Buffer> {
  yield encodeHead(`${head.method} ${head.target} ${protocol}`, headers);
  if (head.framing === 0) return;
  if (head.framing !== "chunked") return yield* body();
  for (const data of body()) yield encodeChunk(data);
  yield encodeLastChunk(trailers);
}
