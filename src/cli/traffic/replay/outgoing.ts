import { parseRequestHead, type RequestHead } from "../../../shared/net/http/http1/head.ts";
import { Malformed } from "../../../shared/net/http/http1/malformed.ts";
import { type Field, fieldValue, headText, TOKEN, withoutFields } from "../../../shared/net/routing/fields.ts";
import { type Entry, MASK } from "../../../shared/protocol/traffic/recording/format.ts";
import { Damaged } from "../../../shared/protocol/traffic/recording/own-file.ts";
import { describeCut, readMessage, type StoredMessage } from "../recording/message.ts";
import type { Methods } from "./order.ts";

/** A recorded request that is whole, and safe to put on the wire. */
export interface Outgoing {
  protocol: Entry["protocol"];
  /** Its method, target and framing. */
  head: RequestHead;
  headers: Field[];
  trailers: Field[];
  /** The masked headers and trailers that it goes without. */
  withheld: string[];
  bodyBytes: number;
  body(): Iterable<Buffer>;
}

export interface Choices {
  methods: Methods;
  /** They replace the recorded ones of the same name. An empty one only removes. */
  headers: Field[];
}

export const NOT_CHOSEN = "is not in --methods";

/** The request to send, or a clause that says why it is not sent. */
export function prepare(folder: string, entry: Entry, { methods, headers }: Choices): Outgoing | string {
  const { method, grpc, status, request } = entry;
  if (methods !== "all" && !methods.includes(method)) return `${method}${grpc ? " (gRPC)" : ""} ${NOT_CHOSEN}`;
  if (method === "CONNECT" || status === 101) return "it opened a WebSocket or tunnel, whose traffic is not recorded";
  if (request.cut !== undefined) return `its body is cut: ${describeCut(request.cut)}`;
  try {
    return outgoingOf(entry, readMessage(folder, entry, "request"), headers);
  } catch (error) {
    if (error instanceof Damaged) return error.message;
    if (error instanceof Malformed) return `its request file is not valid: ${error.message}`;
    throw error;
  }
}

function outgoingOf({ method, protocol, request }: Entry, message: StoredMessage, fresh: Field[]): Outgoing {
  const isMasked = ([, value]: Field): boolean => value === MASK;
  const kept = withoutFields(
    message.headers,
    fresh.map(([name]) => name.toLowerCase()),
  );
  const headers = [...kept.filter((field) => !isMasked(field)), ...fresh.filter(([, value]) => value !== "")];
  const trailers = message.trailers.filter((field) => !isMasked(field));
  const withheld = [...kept, ...message.trailers].filter(isMasked).map(([name]) => name.toLowerCase());

  // A file that disagrees with the index, or with its own framing, could carry a request that --methods excludes.
  const [storedMethod, target] = message.firstLine.split(" ");
  if (storedMethod !== method) throw new Malformed("its method is not the one in the index");
  if (!trailers.every(([name, value]) => TOKEN.test(name) && /^[\t -~\x80-\xff]*$/.test(value))) {
    throw new Malformed('a trailer is not "name: value"');
  }
  const head = parseRequestHead(headText(`${method} ${target} HTTP/1.${protocol === "HTTP/1.0" ? 0 : 1}`, headers));
  const isOpenEnded = head.framing === "chunked" || (protocol === "HTTP/2" && !fieldValue(headers, "content-length"));
  if (!isOpenEnded && head.framing !== request.bodyBytes) throw new Malformed("its Content-Length is not its body's");
  // Read through once, since damage that showed while sending would leave the server with part of a body.
  for (const _ of message.body());

  return { protocol, head, headers, trailers, withheld, bodyBytes: request.bodyBytes, body: message.body };
}
