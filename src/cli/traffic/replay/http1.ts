import type { Socket } from "node:net";
import { Readable } from "node:stream";
import { chunkOf, headBytes, lastChunk } from "../../../shared/net/content/wire-text.ts";
import type { Answer } from "../diff/compare.ts";
import type { Client, Dial, Sending } from "./client.ts";
import { AnswerReader } from "./http1-answer.ts";
import { SAFE_METHODS } from "./order.ts";
import type { Outgoing } from "./outgoing.ts";

/** Writes heads itself: node:http adds headers of its own, and cannot speak HTTP/1.0. */
export class Http1Client implements Client {
  readonly #dial: Dial;
  #idle: Socket | undefined;

  constructor(dial: Dial) {
    this.#dial = dial;
  }

  async send(request: Outgoing, sending: Sending): Promise<Answer> {
    // A server may close a kept connection just as it is used, and only a safe request may then be sent again.
    const kept = this.#idle;
    if (kept?.readyState === "open" && SAFE_METHODS.includes(request.head.method)) {
      this.#idle = undefined;
      const reader = new AnswerReader(request.head);
      try {
        return await this.#exchange(kept, request, reader, sending);
      } catch (error) {
        if (reader.began || sending.signal.aborted) throw error;
      }
    }
    this.close();
    return this.#exchange(await this.#dial(), request, new AnswerReader(request.head), sending);
  }

  close(): void {
    this.#idle?.destroy();
    this.#idle = undefined;
  }

  async #exchange(socket: Socket, request: Outgoing, reader: AnswerReader, sending: Sending): Promise<Answer> {
    const { signal, headOnly } = sending;
    signal.throwIfAborted();
    const source = Readable.from(wireOf(request), { objectMode: false });
    const { promise, stop } = answerFrom(socket, reader, headOnly);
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

function answerFrom(
  socket: Socket,
  reader: AnswerReader,
  headOnly: boolean,
): { promise: Promise<Answer>; stop(): void } {
  let stop = (): void => {};
  const promise = new Promise<Answer>((resolve, reject) => {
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

function* wireOf({ protocol, head, headers, trailers, body }: Outgoing): Generator<Buffer> {
  yield headBytes(`${head.method} ${head.target} ${protocol}`, headers);
  if (head.framing === 0) return;
  if (head.framing !== "chunked") return yield* body();
  for (const data of body()) yield chunkOf(data);
  yield lastChunk(trailers);
}
