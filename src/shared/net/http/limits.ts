// The limits that the router puts on HTTP messages and connections, and the HTTP/2 options that apply them.

import type { ServerOptions, SessionOptions } from "node:http2";

/** The largest head of a request or a response. The same limit applies to its trailers. */
export const MAX_HEAD_BYTES = 64 << 10;
export const MAX_CHUNK_LINE_BYTES = 4096;
const MAX_HTTP2_HEADERS = 2000;
export const MAX_HTTP2_STREAMS = 10_000;

/** How much of a request's body is buffered, so that it can be resent if an override declines the request. */
export const MAX_OVERRIDE_BODY_BYTES = 8 << 20;

/** By default, servers built on nghttp2 end a connection at 1,000 cancelled streams. */
export const MAX_CANCELLED_STREAMS = 900;

const [major = 0, minor = 0] = process.versions.node.split(".").map(Number);

/** Whether nghttp2's limit on cancelled streams can be lifted. Older versions of Node ignore the two options. */
export const CAN_LIFT_CANCEL_LIMIT = major > 22 || (major === 22 && minor >= 10);

export const SESSION_OPTIONS: SessionOptions = {
  maxHeaderListPairs: MAX_HTTP2_HEADERS,
  maxSendHeaderBlockLength: 4 * MAX_HEAD_BYTES,
  // This is in megabytes. At Node's default of 10, a few hundred slow downloads make it refuse new streams.
  maxSessionMemory: 256,
};

export const SERVER_OPTIONS: ServerOptions & { streamResetBurst: number; streamResetRate: number } = {
  ...SESSION_OPTIONS,
  settings: { maxConcurrentStreams: MAX_HTTP2_STREAMS, maxHeaderListSize: MAX_HEAD_BYTES },
  streamResetBurst: 1e9,
  streamResetRate: 1e6,
};
