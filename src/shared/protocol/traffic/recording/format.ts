import * as v from "valibot";
import type { HeaderPair } from "../../../net/http/headers.ts";

// The stored format of a recording. It is a folder that only its owner may read, with these files:
//
//   meta.jsons     The index. It has one RecordingEntry per line, appended once a request has ended and its files are
//                  written. Only the last line can be unfinished. A request's folder without a line means that the
//                  request was open when the recorder was killed.
//   gaps.jsons     One RecordingGap per line, for requests that were not recorded. It is missing if there are none.
//   ID/meta.json   The request's RecordingEntry again.
//   ID/request     HTTP wire format: a first line, header lines and an empty line, each ended by CRLF, then the body.
//   ID/response    The same for the final response. It is missing if no response began.
//
// Heads are stored as latin1, with their headers in the original order. Bodies keep their content encoding.
// A `chunked` body has chunk sizes that we chose. Unless it was truncated, it ends with the last chunk and trailers.
// HTTP/2 is written like HTTP/1: `POST /path HTTP/2.0` with `:authority` as `host`, and `HTTP/2.0 200 OK`. Where it has
// a body without a `content-length`, that is chunked under a `transfer-encoding: chunked` that was never sent.

export const RECORDING_VERSION = 1;

export const INDEX_FILE = "meta.jsons";
export const GAPS_FILE = "gaps.jsons";
export const META_FILE = "meta.json";
export const REQUEST_FILE = "request";
export const RESPONSE_FILE = "response";

/** Replaces the whole value of a header or trailer that held a credential. */
export const MASK = "[masked]";

const Count = v.pipe(v.number(), v.integer(), v.minValue(0));

/** The id is also the name of the request's folder. The pattern keeps it from leading out of the recording. */
const RequestId = v.pipe(v.string(), v.regex(/^\w[\w-]{0,63}$/));

export const MessageMetadata = v.object({
  /** Where the body starts in the file. */
  headBytes: Count,
  /** How much of the body the file holds, without chunk framing. */
  bodyBytes: Count,
  /** Whether the file has the body in chunks. If not, all that follows the head is the body. */
  chunked: v.boolean(),
  /** The trailers' names and values. They are also in the file if it is chunked. */
  trailers: v.optional(v.array(v.tuple([v.string(), v.string()]))),
  /** The lower-case names of the headers and trailers whose value is MASK. */
  masked: v.optional(v.array(v.string())),
  /**
   * Why the file holds only the start of the body. `aborted`: the message itself never ended. `backlog`: the recorder
   * fell behind. `stopped`: the recording ended or lost its tunnel. `omitted`: the user did not ask for bodies.
   */
  cut: v.optional(v.string()),
});
export type MessageMetadata = v.InferOutput<typeof MessageMetadata>;

export const RecordingEntry = v.object({
  version: v.literal(RECORDING_VERSION),
  id: RequestId,
  /**
   * When the agent received the request's head, by its own clock, in ISO 8601. The index is not sorted by this: a line
   * is written when its request ends.
   */
  startedAt: v.string(),
  /** The time from `startedAt` to the response's head. */
  waitMs: v.optional(v.number()),
  /** The time from `startedAt` until both the request and the response had ended. */
  durationMs: v.number(),
  namespace: v.string(),
  service: v.string(),
  port: v.number(),
  /** The caller's IP address. */
  client: v.string(),
  protocol: v.picklist(["HTTP/1.0", "HTTP/1.1", "HTTP/2"]),
  grpc: v.boolean(),
  method: v.string(),
  /** `http://`, the host that the caller named, then the path and query as they were sent. */
  url: v.string(),
  /** The routing key that the request carried. */
  key: v.optional(v.string()),
  /** The sandbox that was being recorded. */
  sandbox: v.optional(v.string()),
  /** Missing if no response began. The traffic that follows a 101 response is not recorded. */
  status: v.optional(v.number()),
  grpcStatus: v.optional(v.number()),
  /** Who responded: `pods`, `intercept`, `override`, `sandbox`, or `devtunnel` for the agent's own error response. */
  answeredBy: v.optional(v.string()),
  request: MessageMetadata,
  response: v.optional(MessageMetadata),
});
export type RecordingEntry = v.InferOutput<typeof RecordingEntry>;

export const RecordingGap = v.object({
  version: v.literal(RECORDING_VERSION),
  at: v.string(),
  /** `backlog`: the recorder fell behind. `disconnected`: the tunnel was down. */
  reason: v.string(),
  /** How many requests are missing. Unknown if the tunnel was down, or the recording ended before its backlog did. */
  dropped: v.optional(Count),
});
export type RecordingGap = v.InferOutput<typeof RecordingGap>;

/** Says whether the header with this lower-case name is masked. */
export type ShouldMask = (name: string) => boolean;

const CREDENTIAL =
  /authorization|cookie|token|secret|passw(?:or)?d|passphrase|bearer|credential|signature|jwt|session|assertion|csrf|xsrf|oidc|(?:api|app|application|auth|access|admin|master|client|license|private|subscription|functions)[-_]?key|(?:^|[-_])auth(?:entication)?(?:$|[-_])/;
/** These names match CREDENTIAL, but their values are not secret. */
const NOT_SECRET = /^(?:access-control-|x-playpen-session$)/;

export function maskingRule(keepCredentials: boolean, named: readonly string[]): ShouldMask {
  const also = new Set(named.map((name) => name.toLowerCase()));
  return (name) => also.has(name) || (!keepCredentials && CREDENTIAL.test(name) && !NOT_SECRET.test(name));
}

/** Returns the headers with secret values replaced by MASK, and adds the names of those headers to `masked`. */
export function maskHeaders(headers: HeaderPair[], shouldMask: ShouldMask, masked: Set<string>): HeaderPair[] {
  return headers.map(([name, value]) => {
    if (!shouldMask(name.toLowerCase())) return [name, value];
    masked.add(name.toLowerCase());
    return [name, MASK];
  });
}
