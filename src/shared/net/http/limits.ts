/** The most that a request's or an answer's head may take, and so may its trailers. */
export const MAX_HEAD_BYTES = 64 << 10;
export const MAX_CHUNK_LINE_BYTES = 4096;
export const MAX_HTTP2_HEADERS = 2000;
export const MAX_HTTP2_STREAMS = 10_000;

/** How much of a request's body an override holds for the second try. */
export const MAX_OVERRIDE_BODY_BYTES = 8 << 20;

/** By default, servers built on nghttp2 end a connection at 1,000 cancelled streams. */
export const MAX_CANCELLED_STREAMS = 900;
