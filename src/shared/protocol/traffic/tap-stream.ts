import * as v from "valibot";

// The format of a `tap` stream, on which the agent sends copies of requests to a laptop. Each frame has a type (1
// byte), a request number (4 bytes) and a length (4 bytes), followed by a piece of a body or by an event as JSON.
// Readers skip unknown frame types and events, so that a newer agent can add some. On the wire, a response is called
// "answer".

const FRAME_HEADER_BYTES = 9;
/** A head of 64 KiB can become six times as long when it is escaped as JSON. */
const MAX_FRAME_BYTES = 1 << 20;

export const TapFrameType = { event: 0, request: 1, answer: 2 } as const;

const Side = v.picklist(["request", "answer"]);
const Line = v.pipe(v.string(), v.regex(/^[^\r\n]*$/));
const HeaderList = v.array(Line);

const RequestEvent = v.object({
  type: v.literal("request"),
  /** Milliseconds since 1970. */
  at: v.pipe(v.number(), v.minValue(0), v.maxValue(2 ** 47)),
  namespace: v.string(),
  service: v.string(),
  port: v.number(),
  client: v.string(),
  /** For a trace: the Services, as `name.namespace`, that have the client among their pods. */
  from: v.optional(v.array(v.string())),
  /** For a trace: whether the agent itself made the connection, as it does on behalf of a laptop. */
  fromAgent: v.optional(v.boolean()),
  key: v.optional(v.string()),
  protocol: v.picklist(["HTTP/1.0", "HTTP/1.1", "HTTP/2"]),
  method: Line,
  target: Line,
  headers: HeaderList,
  hasBody: v.boolean(),
});
export type RequestEvent = v.InferOutput<typeof RequestEvent>;

const ResponseEvent = v.object({
  type: v.literal("answer"),
  /** Milliseconds since the request began. */
  ms: v.number(),
  status: v.number(),
  reason: Line,
  headers: HeaderList,
  hasBody: v.boolean(),
  /** Who responded: `pods`, `intercept`, `override`, `sandbox` or `devtunnel`. */
  by: v.string(),
  /** The holder of the route or override that responded. `to` is its target. */
  holder: v.optional(v.string()),
  to: v.optional(v.string()),
});
export type ResponseEvent = v.InferOutput<typeof ResponseEvent>;

const Event = v.variant("type", [
  RequestEvent,
  ResponseEvent,
  v.object({ type: v.literal("end"), side: Side, trailers: HeaderList }),
  /** The backlog was full, so no more of this body follows. Its `end` event may still come. */
  v.object({ type: v.literal("cut"), side: Side }),
  /** A request's last event. */
  v.object({ type: v.literal("close"), ms: v.number() }),
  /** The number of requests that were not copied at all. This event belongs to no request. */
  v.object({ type: v.literal("dropped"), count: v.number() }),
]);
export type JsonStreamEvent = v.InferOutput<typeof Event>;

export type TapStreamEvent = JsonStreamEvent | { type: "body"; side: v.InferOutput<typeof Side>; bytes: Buffer };

const KNOWN_EVENT_TYPES: readonly unknown[] = Event.options.map(({ entries }) => entries.type.literal);

export function tapFrameHeader(type: number, request: number, length: number): Buffer {
  const header = Buffer.allocUnsafe(FRAME_HEADER_BYTES);
  header.writeUInt8(type);
  header.writeUInt32BE(request >>> 0, 1);
  header.writeUInt32BE(length, 5);
  return header;
}

/** Parses a tap's stream into events. Body bytes are passed on as they arrive, without waiting for a whole frame. */
export class TapStreamDecoder {
  #rest: Buffer = Buffer.alloc(0);
  #body: { side: "request" | "answer"; request: number; left: number } | undefined;

  /** Throws for a malformed frame. */
  *read(chunk: Buffer): Generator<[request: number, event: TapStreamEvent]> {
    let bytes = this.#rest.length > 0 ? Buffer.concat([this.#rest, chunk]) : chunk;
    while (bytes.length > 0) {
      if (this.#body?.left) {
        const piece = bytes.subarray(0, this.#body.left);
        this.#body.left -= piece.length;
        bytes = bytes.subarray(piece.length);
        yield [this.#body.request, { type: "body", side: this.#body.side, bytes: piece }];
        continue;
      }
      if (bytes.length < FRAME_HEADER_BYTES) break;
      const [type, request, length] = [bytes[0], bytes.readUInt32BE(1), bytes.readUInt32BE(5)];
      if (type === TapFrameType.request || type === TapFrameType.answer) {
        this.#body = { side: type === TapFrameType.request ? "request" : "answer", request, left: length };
        bytes = bytes.subarray(FRAME_HEADER_BYTES);
        continue;
      }
      if (length > MAX_FRAME_BYTES) throw new Error(`The agent sent an event of ${length} bytes.`);
      const end = FRAME_HEADER_BYTES + length;
      if (bytes.length < end) break;
      const json =
        type === TapFrameType.event ? JSON.parse(bytes.toString("utf8", FRAME_HEADER_BYTES, end)) : undefined;
      bytes = bytes.subarray(end);
      if (KNOWN_EVENT_TYPES.includes(json?.type)) yield [request, v.parse(Event, json)];
    }
    this.#rest = bytes;
  }
}
