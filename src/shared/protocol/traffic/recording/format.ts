import * as v from "valibot";
import type { HeaderPair } from "../../../net/http/headers.ts";

// A recording is a folder that only its owner may enter:
//
//   meta.jsons     an Entry a line, appended when a request is over and its files are written. Only the last line can
//                  be unfinished, and a folder without a line is a request that was open when the recorder was killed.
//   gaps.jsons     a Gap a line, for what went by unrecorded. Missing if there is none.
//   ID/meta.json   the same Entry
//   ID/request     HTTP wire format: a first line, header lines and an empty line, each ended by CRLF, then the body
//   ID/response    the same for the final answer. Missing if none began.
//
// Heads are one character a byte (latin1), with their headers in order. Bodies keep their content encoding.
// A `chunked` body has chunks of our own sizes, then the last chunk and the trailers, unless it was cut.
// HTTP/2 is written like HTTP/1: `POST /path HTTP/2.0` with `:authority` as `host`, and `HTTP/2.0 200 OK`. Where it has
// a body without a `content-length`, that is chunked under a `transfer-encoding: chunked` that was never sent.

export const RECORDING_VERSION = 1;

export const INDEX_FILE = "meta.jsons";
export const GAPS_FILE = "gaps.jsons";
export const META_FILE = "meta.json";
export const REQUEST_FILE = "request";
export const RESPONSE_FILE = "response";

/** Stands for the whole value of a header or trailer that held a credential. */
export const MASK = "[masked]";

const Count = v.pipe(v.number(), v.integer(), v.minValue(0));

/** Also the name of the request's folder, so it can never lead out of the recording. */
const RequestId = v.pipe(v.string(), v.regex(/^\w[\w-]{0,63}$/));

export const MessageMetadata = v.object({
  /** Where the body starts in the file. */
  headBytes: Count,
  /** How much of the body the file holds, without chunk framing. */
  bodyBytes: Count,
  /** Whether the file has the body in chunks. If not, all that follows the head is the body. */
  chunked: v.boolean(),
  /** Names and values. They are in the file too if it is chunked. */
  trailers: v.optional(v.array(v.tuple([v.string(), v.string()]))),
  /** The lower-case names of the headers and trailers whose value is MASK. */
  masked: v.optional(v.array(v.string())),
  /**
   * Why the file holds only the start of the body. `aborted`: the message itself never ended. `backlog`: the recorder
   * fell behind. `stopped`: the recording ended or lost its tunnel. `omitted`: bodies were not asked for.
   */
  cut: v.optional(v.string()),
});
export type MessageMetadata = v.InferOutput<typeof MessageMetadata>;

export const RecordingEntry = v.object({
  version: v.literal(RECORDING_VERSION),
  id: RequestId,
  /** When the agent had the request's head, by its clock, in ISO 8601. Lines are in the order of their ends. */
  startedAt: v.string(),
  /** From then to the answer's head. */
  waitMs: v.optional(v.number()),
  /** From then to the end of both messages. */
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
  /** The routing key that it carried. */
  key: v.optional(v.string()),
  /** The sandbox that was being recorded. */
  sandbox: v.optional(v.string()),
  /** Missing if no answer began. What follows a 101 is not recorded. */
  status: v.optional(v.number()),
  grpcStatus: v.optional(v.number()),
  /** `pods`, `intercept`, `override`, `sandbox`, or `devtunnel` for an error of the agent's own. */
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
/** These only look the part. */
const HARMLESS = /^(?:access-control-|x-playpen-session$)/;

export function maskingRule(keepCredentials: boolean, named: readonly string[]): ShouldMask {
  const also = new Set(named.map((name) => name.toLowerCase()));
  return (name) => also.has(name) || (!keepCredentials && CREDENTIAL.test(name) && !HARMLESS.test(name));
}

/** Adds the names that it masks to `masked`. */
export function maskHeaders(fields: HeaderPair[], isSecret: ShouldMask, masked: Set<string>): HeaderPair[] {
  return fields.map(([name, value]) => {
    if (!isSecret(name.toLowerCase())) return [name, value];
    masked.add(name.toLowerCase());
    return [name, MASK];
  });
}
