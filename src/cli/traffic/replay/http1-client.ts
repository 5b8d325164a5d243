import type { Socket } from "node:net";
import { Readable } from "node:stream";
import { BodyCollector } from "../../../shared/net/content/body.ts";
import {
  ChunkedBodyReader,
  encodeChunk,
  encodeHead,
  encodeLastChunk,
  parseHeaderLines,
} from "../../../shared/net/content/wire-format.ts";
import {
  findHeadEnd,
  parseResponseHead,
  type RequestHead,
  type ResponseHead,
} from "../../../shared/net/http/http1/head.ts";
import { MalformedHttpError } from "../../../shared/net/http/http1/malformed.ts";
import { logIgnored } from "../../../shared/util/debug-log.ts";
import type { ComparableResponse } from "../diff/diff.ts";
import { SAFE_METHODS } from "./options.ts";
import type { DialServer, ReplayClient, ReplayRequest, ReplaySendOptions } from "./request.ts";

/** An HTTP/1 client for replays. It writes the head itself, as node:http adds headers and cannot send HTTP/1.0. */
export class Http1Client implements ReplayClient {
  readonly #dial: DialServer;
  #idle: Socket | undefined;

  constructor(dial: DialServer) {
    this.#dial = dial;
  }

  async send(request: ReplayRequest, options: ReplaySendOptions): Promise<ComparableResponse> {
    // A server may close an idle connection just as we reuse it. Only a safe request may be retried then, so only safe
    // requests reuse a connection.
    const idle = this.#idle;
    if (idle?.readyState === "open" && SAFE_METHODS.includes(request.head.method)) {
      this.#idle = undefined;
      const reader = new ResponseReader(request.head);
      try {
        return await this.#exchange(idle, request, reader, options);
      } catch (error) {
        if (reader.began || options.signal.aborted) throw error;
        logIgnored("reusing an idle connection for a replay", error);
      }
    }
    this.close();
    return this.#exchange(await this.#dial(), request, new ResponseReader(request.head), options);
  }

  close(): void {
    this.#idle?.destroy();
    this.#idle = undefined;
  }

  async #exchange(
    socket: Socket,
    request: ReplayRequest,
    reader: ResponseReader,
    options: ReplaySendOptions,
  ): Promise<ComparableResponse> {
    const { signal, headOnly } = options;
    signal.throwIfAborted();
    const source = Readable.from(encodeRequest(request), { objectMode: false });
    const { promise, stop } = readResponse(socket, reader, headOnly);
    const abort = (): void => void socket.destroy(signal.reason);
    signal.addEventListener("abort", abort);
    source.on("error", (error) => socket.destroy(error)).pipe(socket, { end: false });
    try {
      const response = await promise;
      if (response.body && reader.persistent && request.head.persistent && source.readableEnded) this.#idle = socket;
      return response;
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
        const response = reader.push(bytes) ?? (headOnly ? reader.head : undefined);
        if (response) resolve(response);
      } catch (error) {
        reject(error);
      }
    };
    const onEnd = (): void => {
      const response = reader.end();
      if (response) resolve(response);
      else
        reject(
          new Error(`the server hung up ${reader.began ? "in the middle of its response" : "without a response"}`),
        );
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

/** Parses the final response to one request as its bytes arrive. It throws MalformedHttpError. */
class ResponseReader {
  /** The response without its body. It is set once the head is complete. */
  head: ComparableResponse | undefined;
  began = false;
  readonly #request: RequestHead;
  readonly #collector = new BodyCollector();
  readonly #chunks = new ChunkedBodyReader();
  #framed: ResponseHead | undefined;
  #buffered: Buffer = Buffer.alloc(0);
  #bodyBytes = 0;

  constructor(request: RequestHead) {
    this.#request = request;
  }

  /** Whether the connection can be reused, once the response is complete. */
  get persistent(): boolean {
    const framed = this.#framed;
    return framed?.persistent === true && (framed.framing === "chunked" || framed.framing === this.#bodyBytes);
  }

  /** Returns the response once it is complete. */
  push(bytes: Buffer): ComparableResponse | undefined {
    this.began = true;
    const body = this.#framed ? bytes : this.#readHeads(bytes);
    const framing = this.#framed?.framing;
    if (framing === undefined) return undefined;
    if (framing === "chunked") {
      for (const data of this.#chunks.push(body)) this.#collector.write(data);
      return this.#chunks.done ? this.#complete() : undefined;
    }
    const length = framing === "until-close" ? Number.POSITIVE_INFINITY : framing;
    this.#collector.write(body.subarray(0, Math.min(body.length, length - this.#bodyBytes)));
    this.#bodyBytes += body.length;
    return this.#bodyBytes >= length ? this.#complete() : undefined;
  }

  /** Call this when the server has closed the connection. Returns the response if that is what ends its body. */
  end(): ComparableResponse | undefined {
    return this.#framed?.framing === "until-close" ? this.#complete() : undefined;
  }

  /** Parses any interim heads and the final head, and returns the bytes that follow them. */
  #readHeads(bytes: Buffer): Buffer {
    this.#buffered = Buffer.concat([this.#buffered, bytes]);
    while (!this.#framed) {
      if (!"HTTP/".startsWith(this.#buffered.toString("latin1", 0, 5)))
        throw new MalformedHttpError("it is not HTTP/1");
      const end = findHeadEnd(this.#buffered, 0);
      if (end < 0) break;
      const text = this.#buffered.toString("latin1", 0, end);
      this.#buffered = this.#buffered.subarray(end);
      const framed = parseResponseHead(text, this.#request);
      if (framed.kind === "interim") continue;
      const [statusLine = "", ...lines] = text.split(/\r?\n/);
      const headers = parseHeaderLines(lines);
      if (!headers) throw new MalformedHttpError('a header line is not "name: value"');
      this.head = { status: Number(statusLine.split(/ +/)[1]), headers, trailers: [] };
      this.#framed = framed;
    }
    return this.#buffered;
  }

  #complete(): ComparableResponse | undefined {
    return this.head && { ...this.head, trailers: this.#chunks.trailers, body: this.#collector.end() };
  }
}
