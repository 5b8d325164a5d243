import { type ClientHttp2Session, type ClientHttp2Stream, connect, constants } from "node:http2";
import { Readable } from "node:stream";
import { BodyCollector } from "../../../shared/net/content/body.ts";
import { groupHeaders, type HeaderPair, joinedHeaderValue, withoutHeaders } from "../../../shared/net/http/headers.ts";
import { toHeaderPairs } from "../../../shared/net/http/taps.ts";
import { ignoreError } from "../../../shared/util/debug-log.ts";
import type { ComparableResponse } from "../diff/diff.ts";
import type { DialServer, ReplayClient, ReplayRequest, ReplaySendOptions } from "./request.ts";

/** A client for replaying HTTP/2 without TLS, which includes gRPC. */
export class Http2Client implements ReplayClient {
  readonly #dial: DialServer;
  #session: ClientHttp2Session | undefined;

  constructor(dial: DialServer) {
    this.#dial = dial;
  }

  async send(request: ReplayRequest, { headOnly, signal }: ReplaySendOptions): Promise<ComparableResponse> {
    const { head, headers, trailers, bodyBytes } = request;
    const session = await this.#open();
    const pseudo = { ":method": head.method, ":path": head.target, ":authority": joinedHeaderValue(headers, "host") };
    const endStream = bodyBytes === 0 && trailers.length === 0;
    const stream = session.request(
      { ...pseudo, ...groupHeaders(withoutHeaders(headers, ["host"])) },
      { endStream, waitForTrailers: trailers.length > 0, signal },
    );
    const source = Readable.from(endStream ? [] : request.body(), { objectMode: false });
    source.on("error", (error) => stream.destroy(error));
    if (!endStream) source.pipe(stream);
    stream.once("wantTrailers", () => {
      try {
        stream.sendTrailers(groupHeaders(trailers));
      } catch (error) {
        stream.destroy(error as Error);
      }
    });
    let response: ComparableResponse | undefined;
    try {
      response = await readResponse(stream, headOnly);
      return response;
    } finally {
      source.destroy();
      // Servers limit how many streams one connection may cancel, so close the connection instead of the stream.
      if (!response?.body || !(endStream || source.readableEnded)) this.close();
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
    // An error of the session also fails its streams, which is where it is reported.
    this.#session = connect("http://localhost", { createConnection: () => socket, settings: { enablePush: false } });
    return this.#session.on("error", ignoreError("using a replay's HTTP/2 connection"));
  }
}

function readResponse(stream: ClientHttp2Stream, headOnly: boolean): Promise<ComparableResponse> {
  return new Promise((resolve, reject) => {
    const collector = new BodyCollector();
    let head: ComparableResponse | undefined;
    let trailers: HeaderPair[] = [];
    // Node also passes the raw header lists, in which repeated headers are not joined. Its types omit that argument.
    const events: NodeJS.EventEmitter = stream;
    events.on("response", (joined: Record<string, unknown>, _flags: number, raw: string[]) => {
      head = { status: Number(joined[":status"]), headers: withoutPseudoHeaders(raw), trailers: [] };
      if (headOnly) resolve(head);
    });
    events.on("trailers", (_joined: unknown, _flags: number, raw: string[]) => {
      trailers = withoutPseudoHeaders(raw);
    });
    const hungUp = (): void =>
      reject(new Error(`the server hung up ${head ? "in the middle of its response" : "without a response"}`));
    stream.on("data", (data: Buffer) => collector.write(data));
    stream.on("end", () => {
      const wasReset = (stream.rstCode ?? constants.NGHTTP2_NO_ERROR) !== constants.NGHTTP2_NO_ERROR;
      if (head && !wasReset) resolve({ ...head, trailers, body: collector.end() });
      else stream.destroy();
    });
    stream.on("error", reject).on("close", hungUp);
  });
}

function withoutPseudoHeaders(raw: string[]): HeaderPair[] {
  return toHeaderPairs(raw).filter(([name]) => !name.startsWith(":"));
}
