import { createHash } from "node:crypto";
import { type Body, MAX_BODY_BYTES, textOf } from "../../../shared/net/content/body.ts";
import { readable } from "../../../shared/net/content/fields.ts";
import { grpcMessages, grpcStatusName, isGrpcMessage, messageValue } from "../../../shared/net/content/grpc.ts";
import { inflate } from "../../../shared/net/content/inflate.ts";
import { type Json, parseJson } from "../../../shared/net/content/json.ts";
import { type Field, fieldValue } from "../../../shared/net/routing/fields.ts";
import { MASK } from "../../../shared/protocol/traffic/recording/format.ts";
import { secrets } from "../../../shared/protocol/traffic/recording/masking.ts";
import { changeOf, type Difference } from "./place.ts";
import { excerpts, jsonDifferences, textDifference, wholeBody } from "./values.ts";

export interface Answer {
  status: number;
  headers: Field[];
  trailers: Field[];
  /** Missing if only the head is known. */
  body?: Body;
}

/** How an answer travels, which says nothing of what it means. Bodies are compared without their encoding. */
const TRANSPORT = new Set(
  `connection keep-alive transfer-encoding trailer content-length content-encoding grpc-encoding grpc-accept-encoding
  grpc-status`.split(/\s+/),
);

/** A report ends up in logs, and nobody has masked the new answer. */
const isCredential = secrets(false, []);

/** With another status, the rest is another kind of answer, so the status is then the only difference. */
export async function* differences(recorded: Answer, replayed: Answer): AsyncGenerator<Difference> {
  const whole = recorded.body !== undefined && replayed.body !== undefined;
  const [before, after] = [recorded, replayed].map((answer) => statusOf(answer, whole));
  if (before !== after)
    return yield { place: { part: "status" }, change: "changed", recorded: before, replayed: after };
  yield* fieldDifferences("header", recorded.headers, replayed.headers);
  if (!recorded.body || !replayed.body) return;
  yield* bodyDifferences({ ...recorded, body: recorded.body }, { ...replayed, body: replayed.body });
  yield* fieldDifferences("trailer", recorded.trailers, replayed.trailers);
}

function statusOf({ status, headers, trailers }: Answer, withTrailers: boolean): string {
  const grpc = fieldValue(withTrailers ? [...headers, ...trailers] : headers, "grpc-status");
  return grpc === undefined || status !== 200 ? String(status) : `gRPC ${grpcStatusName(grpc)}`;
}

function* fieldDifferences(part: "header" | "trailer", recorded: Field[], replayed: Field[]): Generator<Difference> {
  for (const name of new Set([...recorded, ...replayed].map(([each]) => each.toLowerCase()))) {
    const [before, after] = [fieldValue(recorded, name), fieldValue(replayed, name)];
    // Of a masked value, all that is known is that there was one.
    if (TRANSPORT.has(name) || before === after || (before?.includes(MASK) && after !== undefined)) continue;
    const shown = (value?: string): string | undefined => value && (isCredential(name) ? MASK : readable(value));
    yield { place: { part, name }, change: changeOf(before, after), ...excerpts(shown(before), shown(after)) };
  }
}

type Whole = Required<Answer>;

interface Content {
  /** For people, where nothing finer can be said. */
  summary: string;
  text?: string | undefined;
  value?: Json | undefined;
}

async function* bodyDifferences(recorded: Whole, replayed: Whole): AsyncGenerator<Difference> {
  const encodingOf = ({ headers }: Whole): string => fieldValue(headers, "content-encoding") ?? "identity";
  if (recorded.body.digest === replayed.body.digest && encodingOf(recorded) === encodingOf(replayed)) return;
  const [before, after] = [await contentOf(recorded), await contentOf(replayed)];
  if (before.value !== undefined && after.value !== undefined) yield* jsonDifferences(before.value, after.value);
  else if (before.summary === after.summary) return;
  else if (before.text !== undefined && after.text !== undefined) yield textDifference(before.text, after.text);
  else yield wholeBody(before.summary, after.summary);
}

async function contentOf({ headers, body }: Whole): Promise<Content> {
  const opaque = (why: string): Content => ({ summary: `${summaryOf(body.size, body.digest)}; ${why}` });
  if (body.size > MAX_BODY_BYTES) return opaque("too large to look into");
  const encoding = fieldValue(headers, "content-encoding");
  const { bytes, over, problem } = await inflate(body.bytes, encoding, { limit: MAX_BODY_BYTES });
  if (over || problem) return opaque(problem ?? "too large to decompress");
  const summary = summaryOf(bytes.length, createHash("sha256").update(bytes).digest("hex"));
  if (isGrpcMessage(headers)) {
    const framed = await grpcMessages(bytes, headers, MAX_BODY_BYTES);
    return framed.problem ? opaque(framed.problem) : { summary, value: framed.messages.map(messageValue) };
  }
  const text = textOf(bytes);
  return { summary, text, value: text === undefined ? text : parseJson(text) };
}

function summaryOf(size: number, digest: string): string {
  return `${size} bytes, SHA-256 ${digest.slice(0, 16)}`;
}
