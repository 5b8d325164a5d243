import { createHash } from "node:crypto";
import {
  type BufferedBody,
  decodeUtf8,
  decompress,
  MAX_BUFFERED_BODY_BYTES,
} from "../../../shared/net/content/body.ts";
import {
  decodeGrpcMessage,
  grpcStatusName,
  hasGrpcContentType,
  splitGrpcMessages,
} from "../../../shared/net/content/grpc.ts";
import { type ExactJson, JsonNumber, parseExactJson, stringifyExactJson } from "../../../shared/net/content/json.ts";
import { displayText } from "../../../shared/net/content/wire-format.ts";
import { type HeaderPair, joinedHeaderValue } from "../../../shared/net/http/headers.ts";
import { MASK, maskingRule } from "../../../shared/protocol/traffic/recording/format.ts";

export interface ComparableResponse {
  status: number;
  headers: HeaderPair[];
  trailers: HeaderPair[];
  /** Missing if only the head is known. */
  body?: BufferedBody;
}

/** These headers describe how a response is transported, not what it means. Bodies are compared after decoding. */
const TRANSPORT_HEADERS = new Set(
  `connection keep-alive transfer-encoding trailer content-length content-encoding grpc-encoding grpc-accept-encoding
  grpc-status`.split(/\s+/),
);

/** Credentials are masked in the report, because it ends up in logs and the replayed response is not masked yet. */
const isCredential = maskingRule(false, []);

/**
 * Yields the differences between two responses. If the statuses differ, that is the only difference reported, because
 * the rest of an error and of a success have nothing in common.
 */
export async function* diffResponses(
  recorded: ComparableResponse,
  replayed: ComparableResponse,
): AsyncGenerator<ResponseDifference> {
  const hasBodies = recorded.body !== undefined && replayed.body !== undefined;
  const [before, after] = [recorded, replayed].map((response) => statusOf(response, hasBodies));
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
    // A masked value can only be compared by whether the header is present.
    if (TRANSPORT_HEADERS.has(name) || before === after || (before?.includes(MASK) && after !== undefined)) continue;
    const shown = (value?: string): string | undefined => value && (isCredential(name) ? MASK : displayText(value));
    yield { location: { part, name }, change: changeOf(before, after), ...excerpts(shown(before), shown(after)) };
  }
}

type CompleteResponse = Required<ComparableResponse>;

interface DecodedBody {
  /** The size and hash, which are shown when the body cannot be compared as JSON or text. */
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
  const { bytes, truncated, problem } = await decompress(body.bytes, encoding, { limit: MAX_BUFFERED_BODY_BYTES });
  if (truncated || problem) return opaque(problem ?? "too large to decompress");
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

/** An object member's name, or an array item's index. */
export type JsonPathStep = string | number;

/** Where two responses differ. The body as a whole has the empty path. */
export type DiffLocation =
  { part: "status" } | { part: "header" | "trailer"; name: string } | { part: "body"; path: JsonPathStep[] };

export interface ResponseDifference {
  location: DiffLocation;
  change: "changed" | "added" | "removed";
  /** The recorded value as shortened text. JSON values appear as they were written. */
  recorded?: string | undefined;
  replayed?: string | undefined;
}

const BARE_NAME = /^[\w-]+$/;

/** Formats a location in the syntax of `--ignore`. With `anyIndex`, it names the same field of every array item. */
export function formatDiffLocation(location: DiffLocation, { anyIndex = false } = {}): string {
  if (location.part === "status") return "status";
  if (location.part !== "body") return `${location.part}:${location.name}`;
  const stepText = (step: JsonPathStep): string => {
    if (typeof step === "number") return `[${anyIndex ? "*" : step}]`;
    return BARE_NAME.test(step) ? `.${step}` : `[${JSON.stringify(step)}]`;
  };
  return `$${location.path.map(stepText).join("")}`;
}

function changeOf(recorded: unknown, replayed: unknown): ResponseDifference["change"] {
  if (recorded === undefined) return "added";
  return replayed === undefined ? "removed" : "changed";
}

const EXCERPT_LENGTH = 100;
const LEAD_LENGTH = 30;

/** Compares objects by member name, in any order, and arrays by index. */
function* jsonDifferences(
  recorded?: ExactJson,
  replayed?: ExactJson,
  path: JsonPathStep[] = [],
): Generator<ResponseDifference> {
  if (recorded instanceof Map && replayed instanceof Map) {
    for (const name of new Set([...recorded.keys(), ...replayed.keys()])) {
      yield* jsonDifferences(recorded.get(name), replayed.get(name), [...path, name]);
    }
  } else if (Array.isArray(recorded) && Array.isArray(replayed)) {
    for (let index = 0; index < Math.max(recorded.length, replayed.length); index++) {
      yield* jsonDifferences(recorded[index], replayed[index], [...path, index]);
    }
  } else if (!isSame(recorded, replayed)) {
    const [before, after] = [recorded, replayed].map((value) =>
      value === undefined ? value : stringifyExactJson(value),
    );
    yield { location: { part: "body", path }, change: changeOf(before, after), ...excerpts(before, after) };
  }
}

/** Reports the first line that differs. */
function textDifference(recorded: string, replayed: string): ResponseDifference {
  const before = recorded.slice(0, firstMismatch(recorded, replayed));
  const [start, number] = [before.lastIndexOf("\n") + 1, before.split("\n").length];
  const lineOf = (text: string): string =>
    JSON.stringify(text.slice(start, text.indexOf("\n", start) + 1 || undefined));
  const lines = excerpts(lineOf(recorded), lineOf(replayed));
  return wholeBodyDifference(`line ${number}: ${lines.recorded}`, `line ${number}: ${lines.replayed}`);
}

function wholeBodyDifference(recorded: string, replayed: string): ResponseDifference {
  return { location: { part: "body", path: [] }, change: "changed", recorded, replayed };
}

/** Shortens long values to the part around their first difference, so that the two excerpts never look equal. */
function excerpts(recorded?: string, replayed?: string): Pick<ResponseDifference, "recorded" | "replayed"> {
  const mismatch = firstMismatch(recorded ?? "", replayed ?? "");
  const start = mismatch < EXCERPT_LENGTH - LEAD_LENGTH ? 0 : mismatch - LEAD_LENGTH;
  const end = start + EXCERPT_LENGTH;
  // The text is copied through a Buffer, because a string slice would keep the whole body in memory.
  const cut = (text?: string): string | undefined =>
    text && Buffer.from(`${start > 0 ? "…" : ""}${text.slice(start, end)}${text.length > end ? "…" : ""}`).toString();
  return { recorded: cut(recorded), replayed: cut(replayed) };
}

function isSame(a: ExactJson | undefined, b: ExactJson | undefined): boolean {
  return a instanceof JsonNumber && b instanceof JsonNumber ? a.equals(b) : a === b;
}

function firstMismatch(a: string, b: string): number {
  let at = 0;
  while (at < a.length && a[at] === b[at]) at++;
  return at;
}
