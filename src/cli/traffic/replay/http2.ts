import { type ClientHttp2Session, type ClientHttp2Stream, connect, constants } from "node:http2";
import { Readable } from "node:stream";
import { BodySink } from "../../../shared/net/content/body.ts";
import { pairsOf } from "../../../shared/net/http/taps.ts";
import { type Field, fieldValue, grouped, withoutFields } from "../../../shared/net/routing/fields.ts";
import type { Answer } from "../diff/compare.ts";
import type { Client, Dial, Sending } from "./client.ts";
import type { Outgoing } from "./outgoing.ts";

/** HTTP/2 without TLS, and so gRPC. */
export class Http2Client implements Client {
  readonly #dial: Dial;
  #session: ClientHttp2Session | undefined;

  constructor(dial: Dial) {
    this.#dial = dial;
  }

  async send(request: Outgoing, { headOnly, signal }: Sending): Promise<Answer> {
    const { head, headers, trailers, bodyBytes } = request;
    const session = await this.#open();
    const pseudo = { ":method": head.method, ":path": head.target, ":authority": fieldValue(headers, "host") };
    const endStream = bodyBytes === 0 && trailers.length === 0;
    const stream = session.request(
      { ...pseudo, ...grouped(withoutFields(headers, ["host"])) },
      { endStream, waitForTrailers: trailers.length > 0, signal },
    );
    const source = Readable.from(endStream ? [] : request.body(), { objectMode: false });
    source.on("error", (error) => stream.destroy(error));
    if (!endStream) source.pipe(stream);
    stream.once("wantTrailers", () => {
      try {
        stream.sendTrailers(grouped(trailers));
      } catch (error) {
        stream.destroy(error as Error);
      }
    });
    let answer: Answer | undefined;
    try {
      answer = await answerFrom(stream, headOnly);
      return answer;
    } finally {
      source.destroy();
      // Servers limit how many streams one connection may cancel, so the connection goes instead.
      if (!answer?.body || !(endStream || source.readableEnded)) this.close();
    }
  }

  close(): void {
    this.#session?.destroy();
    this.#session = undefined;
  }

  async #open(): Promise<ClientHttp2Session> {
    if (this.#session && !this.#session.closed && !this.#session.destroyed) return this.#session;
    this.close();
    const socket = await this.#dial();
    // The session's errors show on its streams.
    this.#session = connect("http://localhost", { createConnection: () => socket, settings: { enablePush: false } });
    return this.#session.on("error", () => {});
  }
}

function answerFrom(stream: ClientHttp2Stream, headOnly: boolean): Promise<Answer> {
  return new Promise((resolve, reject) => {
    const sink = new BodySink();
    let head: Answer | undefined;
    let trailers: Field[] = [];
    // Node passes the raw lists, in which repeated headers are not joined, though its types leave them out.
    const events: NodeJS.EventEmitter = stream;
    events.on("response", (joined: Record<string, unknown>, _flags: number, raw: string[]) => {
      head = { status: Number(joined[":status"]), headers: fieldsOf(raw), trailers: [] };
      if (headOnly) resolve(head);
    });
    events.on("trailers", (_joined: unknown, _flags: number, raw: string[]) => {
      trailers = fieldsOf(raw);
    });
    const hungUp = (): void =>
      reject(new Error(`the server hung up ${head ? "in the middle of its answer" : "without an answer"}`));
    stream.on("data", (data: Buffer) => sink.write(data));
    stream.on("end", () => {
      const wasReset = (stream.rstCode ?? constants.NGHTTP2_NO_ERROR) !== constants.NGHTTP2_NO_ERROR;
      if (head && !wasReset) resolve({ ...head, trailers, body: sink.end() });
      else stream.destroy();
    });
    stream.on("error", reject).on("close", hungUp);
  });
}

function fieldsOf(raw: string[]): Field[] {
  return pairsOf(raw).filter(([name]) => !name.startsWith(":"));
}
