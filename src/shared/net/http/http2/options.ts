import type { ServerOptions, SessionOptions } from "node:http2";
import { MAX_HEAD_BYTES, MAX_HTTP2_HEADERS, MAX_HTTP2_STREAMS } from "../limits.ts";

const [major = 0, minor = 0] = process.versions.node.split(".").map(Number);

/** Whether nghttp2's limit on cancelled streams can be lifted. Older versions of Node ignore the two options. */
export const CAN_LIFT_CANCEL_LIMIT = major > 22 || (major === 22 && minor >= 10);

export const SESSION_OPTIONS: SessionOptions = {
  maxHeaderListPairs: MAX_HTTP2_HEADERS,
  maxSendHeaderBlockLength: 4 * MAX_HEAD_BYTES,
  // In megabytes. At Node's default of 10, a few hundred slow downloads make it refuse new streams.
  maxSessionMemory: 256,
};

export const SERVER_OPTIONS: ServerOptions & { streamResetBurst: number; streamResetRate: number } = {
  ...SESSION_OPTIONS,
  settings: { maxConcurrentStreams: MAX_HTTP2_STREAMS, maxHeaderListSize: MAX_HEAD_BYTES },
  streamResetBurst: 1e9,
  streamResetRate: 1e6,
};
