import type { Socket } from "node:net";
import {
  formatHttp1Head,
  type HeaderPair,
  HTTP_TOKEN,
  joinedHeaderValue,
  withoutHeaders,
} from "../../../shared/net/http/headers.ts";
import { parseRequestHead, type RequestHead } from "../../../shared/net/http/http1/head.ts";
import { MalformedHttpError } from "../../../shared/net/http/http1/malformed.ts";
import { DamagedRecordingError } from "../../../shared/protocol/traffic/recording/file-reader.ts";
import { MASK, type RecordingEntry } from "../../../shared/protocol/traffic/recording/format.ts";
import type { ComparableResponse } from "../diff/diff.ts";
import { describeCut, readStoredMessage, type StoredMessage } from "../recording/message.ts";
import type { ReplayMethods } from "./options.ts";

/** A recorded request that is complete and has been checked, so that it is safe to send. */
export interface ReplayRequest {
  protocol: RecordingEntry["protocol"];
  /** The request's method, target and framing. */
  head: RequestHead;
  headers: HeaderPair[];
  trailers: HeaderPair[];
  /** The names of the masked headers and trailers, which are not sent. */
  withheld: string[];
  bodyBytes: number;
  body(): Iterable<Buffer>;
}

export interface ReplayRequestOptions {
  methods: ReplayMethods;
  /** These replace the recorded headers of the same name. One with an empty value only removes the recorded header. */
  headers: HeaderPair[];
}

export const METHOD_NOT_SELECTED = "is not in --methods";

/** Returns the request to send, or the reason why it is skipped. */
export function prepareRequest(
  folder: string,
  entry: RecordingEntry,
  { methods, headers }: ReplayRequestOptions,
): ReplayRequest | string {
  const { method, grpc, status, request } = entry;
  if (methods !== "all" && !methods.includes(method)) return `${method}${grpc ? " (gRPC)" : ""} ${METHOD_NOT_SELECTED}`;
  if (method === "CONNECT" || status === 101) return "it opened a WebSocket or tunnel, whose traffic is not recorded";
  if (request.cut !== undefined) return `its body is cut: ${describeCut(request.cut)}`;
  try {
    return buildRequest(entry, readStoredMessage(folder, entry, "request"), headers);
  } catch (error) {
    if (error instanceof DamagedRecordingError) return error.message;
    if (error instanceof MalformedHttpError) return `its request file is not valid: ${error.message}`;
    throw error;
  }
}

function buildRequest(
  { method, protocol, request }: RecordingEntry,
  message: StoredMessage,
  replacements: HeaderPair[],
): ReplayRequest {
  const isMasked = ([, value]: HeaderPair): boolean => value === MASK;
  const kept = withoutHeaders(
    message.headers,
    replacements.map(([name]) => name.toLowerCase()),
  );
  const headers = [...kept.filter((field) => !isMasked(field)), ...replacements.filter(([, value]) => value !== "")];
  const trailers = message.trailers.filter((field) => !isMasked(field));
  const withheld = [...kept, ...message.trailers].filter(isMasked).map(([name]) => name.toLowerCase());

  // A file that disagrees with the index, or with its own framing, could smuggle in a request that --methods excludes.
  const [storedMethod, target] = message.firstLine.split(" ");
  if (storedMethod !== method) throw new MalformedHttpError("its method is not the one in the index");
  if (!trailers.every(([name, value]) => HTTP_TOKEN.test(name) && /^[\t -~\x80-\xff]*$/.test(value))) {
    throw new MalformedHttpError('a trailer is not "name: value"');
  }
  const head = parseRequestHead(
    formatHttp1Head(`${method} ${target} HTTP/1.${protocol === "HTTP/1.0" ? 0 : 1}`, headers),
  );
  const isOpenEnded =
    head.framing === "chunked" || (protocol === "HTTP/2" && !joinedHeaderValue(headers, "content-length"));
  if (!isOpenEnded && head.framing !== request.bodyBytes)
    throw new MalformedHttpError("its Content-Length is not its body's");
  // Read the body once now. If damage showed only while sending, the server would get part of a body.
  for (const _ of message.body());

  return { protocol, head, headers, trailers, withheld, bodyBytes: request.bodyBytes, body: message.body };
}

/** Connects to the `--to` address. A replay has no other way to connect, so a recording cannot send it elsewhere. */
export type DialServer = () => Promise<Socket>;

export interface ReplaySendOptions {
  /** Whether to close the connection after the response's head. */
  headOnly: boolean;
  signal: AbortSignal;
}

/** Sends one request at a time. */
export interface ReplayClient {
  send(request: ReplayRequest, options: ReplaySendOptions): Promise<ComparableResponse>;
  close(): void;
}
