import { decodeUtf8 } from "../../../shared/net/content/body.ts";
import { displayText } from "../../../shared/net/content/wire-format.ts";
import { decodeGrpcMessage, hasGrpcContentType, splitGrpcMessages } from "../../../shared/net/content/grpc.ts";
import { decompress } from "../../../shared/net/content/inflate.ts";
import { indentJson, parseExactJson, stringifyExactJson } from "../../../shared/net/content/json.ts";
import { type HeaderPair, joinedHeaderValue } from "../../../shared/net/http/headers.ts";
import type { RecordingEntry } from "../../../shared/protocol/traffic/recording/format.ts";
import { DamagedRecordingError } from "../../../shared/protocol/traffic/recording/own-file.ts";
import { describeCut, type RecordedSide, readStoredMessage, type StoredMessage } from "../recording/message.ts";
import type { Span } from "./cells.ts";
import { sizeText } from "./columns.ts";

const SHOWN_BYTES = 1_000_000;
const HEX_BYTES = 4000;
const HEX_ROW_BYTES = 8;
const SHOWN_LINES = 50_000;

/** A request or its answer for people to read: the head, the body made legible, and what is missing from it. */
export async function messageLines(folder: string, entry: RecordingEntry, side: RecordedSide): Promise<Span[][]> {
  const lines: Span[][] = [];
  try {
    const message = readStoredMessage(folder, entry, side);
    lines.push([{ text: displayText(message.firstLine), tone: "bold" }], ...message.headers.map(headerLine), []);
    if (message.cut !== undefined) lines.push(notice(`The body is cut: ${describeCut(message.cut)}.`));
    for await (const line of bodyLines(message)) {
      if (lines.push(line) > SHOWN_LINES) break;
    }
    if (lines.length > SHOWN_LINES) lines.push(notice(`Only the first ${SHOWN_LINES} lines are shown.`));
    return message.trailers.length > 0 ? [...lines, [], ...message.trailers.map(headerLine)] : lines;
  } catch (error) {
    if (!(error instanceof DamagedRecordingError)) throw error;
    return [...lines, notice(entry[side] ? `Cannot be shown: ${error.message}.` : "No answer was recorded.")];
  }
}

/** Where a request came from and went to. */
export function requestSummary({
  id,
  service,
  namespace,
  port,
  client,
  key,
  sandbox,
  answeredBy,
}: RecordingEntry): string {
  const extras = [key && `key ${key}`, sandbox && `sandbox ${sandbox}`, answeredBy && `answered by ${answeredBy}`];
  return [id, `${client} → ${service}.${namespace}:${port}`, ...extras].filter(Boolean).join(" · ");
}

async function* bodyLines(message: StoredMessage): AsyncGenerator<Span[]> {
  const parts: Buffer[] = [];
  let size = 0;
  for (const part of message.body()) {
    parts.push(part);
    size += part.length;
    if (size > SHOWN_BYTES) break;
  }
  if (size === 0) return;
  const { headers } = message;
  const encoding = joinedHeaderValue(headers, "content-encoding");
  const isStart = size > SHOWN_BYTES || message.cut !== undefined;
  const stored = Buffer.concat(parts, Math.min(size, SHOWN_BYTES));
  const {
    bytes,
    truncated: over,
    problem,
  } = await decompress(stored, encoding, { limit: SHOWN_BYTES, isPartial: isStart });
  if (problem) yield notice(`Not decompressed: ${problem}.`);
  else if (bytes !== stored) yield [{ text: `Decompressed from ${sizeText(message.bodyBytes)}.`, tone: "dim" }];
  if (over || size > SHOWN_BYTES) yield notice(`Only the first ${sizeText(SHOWN_BYTES)} are shown.`);
  if (hasGrpcContentType(headers)) yield* grpcLines(bytes, headers);
  else yield* contentLines(bytes, headers, isStart || over);
}

function* contentLines(bytes: Buffer, headers: HeaderPair[], isStart: boolean): Generator<Span[]> {
  const text = decodeUtf8(bytes, { isStart });
  if (text === undefined || isMostlyControls(text)) return yield* hexLines(bytes);
  const isJson = isStart
    ? /json/i.test(joinedHeaderValue(headers, "content-type") ?? "")
    : parseExactJson(text) !== undefined;
  if (isJson) return yield* jsonLines(text);
  for (const line of text.replace(/\r?\n$/, "").split(/\r?\n/)) yield [{ text: line }];
}

function isMostlyControls(text: string): boolean {
  const sample = text.slice(0, 1000);
  return (sample.match(/(?!\s)\p{Cc}/gu)?.length ?? 0) > sample.length / 2;
}

async function* grpcLines(bytes: Buffer, headers: HeaderPair[]): AsyncGenerator<Span[]> {
  const { messages, problem } = await splitGrpcMessages(bytes, headers, SHOWN_BYTES);
  for (const [index, message] of messages.entries()) {
    yield [{ text: `Message ${index + 1}, ${sizeText(message.length)}`, tone: "dim" }];
    yield* jsonLines(stringifyExactJson(decodeGrpcMessage(message)));
  }
  if (problem) yield notice(`No more can be shown: ${problem}.`);
  if (messages.length === 0) yield* hexLines(bytes);
}

function* jsonLines(text: string): Generator<Span[]> {
  for (const line of indentJson(text)) {
    const key = /^ *"[^"]*": /.exec(line)?.[0] ?? "";
    yield [{ text: key, tone: "cyan" }, { text: line.slice(key.length) }];
  }
}

function* hexLines(bytes: Buffer): Generator<Span[]> {
  const extent = bytes.length > HEX_BYTES ? `the first ${sizeText(HEX_BYTES)}` : sizeText(bytes.length);
  yield [{ text: `Binary or not UTF-8; ${extent} in hex:`, tone: "dim" }];
  for (let at = 0; at < Math.min(bytes.length, HEX_BYTES); at += HEX_ROW_BYTES) {
    const row = bytes.subarray(at, at + HEX_ROW_BYTES);
    const hex = row.toString("hex").replace(/../g, "$& ");
    yield [
      { text: `${at.toString(16).padStart(4, "0")}  `, tone: "dim" },
      { text: `${hex.padEnd(HEX_ROW_BYTES * 3)} ${row.toString("latin1").replace(/[^ -~]/g, ".")}` },
    ];
  }
}

function headerLine([name, value]: HeaderPair): Span[] {
  return [{ text: `${name}: `, tone: "cyan" }, { text: displayText(value) }];
}

function notice(text: string): Span[] {
  return [{ text, tone: "yellow" }];
}
