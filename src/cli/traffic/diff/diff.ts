import { createHash } from "node:crypto";
import { type BufferedBody, decodeUtf8, MAX_BUFFERED_BODY_BYTES } from "../../../shared/net/content/body.ts";
import { displayText } from "../../../shared/net/content/wire-format.ts";
import {
  decodeGrpcMessage,
  grpcStatusName,
  hasGrpcContentType,
  splitGrpcMessages,
} from "../../../shared/net/content/grpc.ts";
import { decompress } from "../../../shared/net/content/inflate.ts";
import { type ExactJson, parseExactJson } from "../../../shared/net/content/json.ts";
import { type HeaderPair, joinedHeaderValue } from "../../../shared/net/http/headers.ts";
import { MASK } from "../../../shared/protocol/traffic/recording/format.ts";
import { maskingRule } from "../../../shared/protocol/traffic/recording/masking.ts";
import { changeOf, type ResponseDifference } from "./place.ts";
import { excerpts, jsonDifferences, textDifference, wholeBodyDifference } from "./values.ts";

export interface ComparableResponse {
  status: number;
  headers: HeaderPair[];
  trailers: HeaderPair[];
  /** Missing if only the head is known. */
  body?: BufferedBody;
}

/** How an answer travels, which says nothing of what it means. Bodies are compared without their encoding. */
const TRANSPORT_HEADERS = new Set(
  `connection keep-alive transfer-encoding trailer content-length content-encoding grpc-encoding grpc-accept-encoding
  grpc-status`.split(/\s+/),
);

/** A report ends up in logs, and nobody has masked the new answer. */
const isCredential = maskingRule(false, []);

/** With another status, the rest is another kind of answer, so the status is then the only difference. */
export async function* diffResponses(
  recorded: ComparableResponse,
  replayed: ComparableResponse,
): AsyncGenerator<ResponseDifference> {
  const whole = recorded.body !== undefined && replayed.body !== undefined;
  const [before, after] = [recorded, replayed].map((answer) => statusOf(answer, whole));
  if (before !== after)
    return yield { location: { part: "status" }, change: "changed", recorded: before, replayed: after };
  yield* headerDifferences("header", recorded.headers, replayed.headers);
  if (!recorded.body || !replayed.body) return;
  yield* bodyDifferences({ ...recorded, body: recorded.body }, { ...replayed, body: replayed.body });
  yield* headerDifferences("trailer", recorded.trailers, replayed.trailers);
}

function statusOf({ status, headers, trailers }: ComparableResponse, withTrailers: boolean): string {
  const grpc = joinedHeaderValue(withTrailers ? [...headers, ...trailers] : headers, "grpc-status");
  return grpc === undefined || status !== 200 ? String(status) : `gRPC ${grpcStatusName(grpc)}`;
}

function* headerDifferences(
  part: "header" | "trailer",
  recorded: HeaderPair[],
  replayed: HeaderPair[],
): Generator<ResponseDifference> {
  for (const name of new Set([...recorded, ...replayed].map(([each]) => each.toLowerCase()))) {
    const [before, after] = [joinedHeaderValue(recorded, name), joinedHeaderValue(replayed, name)];
    // Of a masked value, all that is known is that there was one.
    if (TRANSPORT_HEADERS.has(name) || before === after || (before?.includes(MASK) && after !== undefined)) continue;
    const shown = (value?: string): string | undefined => value && (isCredential(name) ? MASK : displayText(value));
    yield { location: { part, name }, change: changeOf(before, after), ...excerpts(shown(before), shown(after)) };
  }
}

type CompleteResponse = Required<ComparableResponse>;

interface DecodedBody {
  /** For people, where nothing finer can be said. */
  summary: string;
  text?: string | undefined;
  value?: ExactJson | undefined;
}

async function* bodyDifferences(
  recorded: CompleteResponse,
  replayed: CompleteResponse,
): AsyncGenerator<ResponseDifference> {
  const encodingOf = ({ headers }: CompleteResponse): string =>
    joinedHeaderValue(headers, "content-encoding") ?? "identity";
  if (recorded.body.digest === replayed.body.digest && encodingOf(recorded) === encodingOf(replayed)) return;
  const [before, after] = [await decodeBody(recorded), await decodeBody(replayed)];
  if (before.value !== undefined && after.value !== undefined) yield* jsonDifferences(before.value, after.value);
  else if (before.summary === after.summary) return;
  else if (before.text !== undefined && after.text !== undefined) yield textDifference(before.text, after.text);
  else yield wholeBodyDifference(before.summary, after.summary);
}

async function decodeBody({ headers, body }: CompleteResponse): Promise<DecodedBody> {
  const opaque = (why: string): DecodedBody => ({ summary: `${summaryOf(body.size, body.digest)}; ${why}` });
  if (body.size > MAX_BUFFERED_BODY_BYTES) return opaque("too large to look into");
  const encoding = joinedHeaderValue(headers, "content-encoding");
  const {
    bytes,
    truncated: over,
    problem,
  } = await decompress(body.bytes, encoding, { limit: MAX_BUFFERED_BODY_BYTES });
  if (over || problem) return opaque(problem ?? "too large to decompress");
  const summary = summaryOf(bytes.length, createHash("sha256").update(bytes).digest("hex"));
  if (hasGrpcContentType(headers)) {
    const framed = await splitGrpcMessages(bytes, headers, MAX_BUFFERED_BODY_BYTES);
    return framed.problem ? opaque(framed.problem) : { summary, value: framed.messages.map(decodeGrpcMessage) };
  }
  const text = decodeUtf8(bytes);
  return { summary, text, value: text === undefined ? text : parseExactJson(text) };
}

function summaryOf(size: number, digest: string): string {
  return `${size} bytes, SHA-256 ${digest.slice(0, 16)}`;
}
