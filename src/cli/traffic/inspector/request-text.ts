import { decodeUtf8, decompress } from "../../../shared/net/content/body.ts";
import {
  decodeGrpcMessage,
  grpcStatusName,
  hasGrpcContentType,
  splitGrpcMessages,
} from "../../../shared/net/content/grpc.ts";
import { indentJson, parseExactJson, stringifyExactJson } from "../../../shared/net/content/json.ts";
import { displayText } from "../../../shared/net/content/wire-format.ts";
import { type HeaderPair, joinedHeaderValue } from "../../../shared/net/http/headers.ts";
import { DamagedRecordingError } from "../../../shared/protocol/traffic/recording/file-reader.ts";
import type { RecordingEntry } from "../../../shared/protocol/traffic/recording/format.ts";
import { servicePortText } from "../../output/phrases.ts";
import { describeCut, type RecordedSide, readStoredMessage, type StoredMessage } from "../recording/message.ts";
import { requestTargetOf } from "../recording/recording.ts";
import type { Span, Tone } from "./cells.ts";

// Formats a recorded request for display: its columns in the list or table, and the full text of its messages.

export interface RequestColumn {
  title: string;
  /** A width that most values fit into. */
  width: number;
  text(entry: RecordingEntry): string;
}

export const COLUMNS = {
  id: { title: "ID", width: 12, text: ({ id }) => id },
  time: { title: "TIME", width: 12, text: ({ startedAt }) => clockText(new Date(startedAt)) },
  service: { title: "SERVICE", width: 16, text: ({ service }) => service },
  method: { title: "METHOD", width: 7, text: ({ grpc, method }) => (grpc ? "gRPC" : method) },
  status: { title: "STATUS", width: 11, text: statusText },
  took: { title: "TOOK", width: 7, text: ({ durationMs }) => durationText(durationMs) },
  size: { title: "SIZE", width: 9, text: ({ response }) => (response ? sizeText(response.bodyBytes) : "-") },
  path: { title: "PATH", width: 0, text: (entry) => displayText(requestTargetOf(entry)) },
} satisfies Record<string, RequestColumn>;

export function statusTone({ status = 599, grpcStatus }: RecordingEntry): Tone {
  if (status >= 500 || grpcStatus) return "red";
  return status >= 400 ? "yellow" : "green";
}

function sizeText(bytes: number): string {
  if (bytes < 1000) return `${bytes} B`;
  if (bytes < 999_950) return `${(bytes / 1e3).toFixed(1)} kB`;
  return bytes < 999_950_000 ? `${(bytes / 1e6).toFixed(1)} MB` : `${(bytes / 1e9).toFixed(1)} GB`;
}

function statusText({ status, grpcStatus, request, response }: RecordingEntry): string {
  const text = grpcStatus === undefined ? String(status ?? "none") : grpcStatusName(grpcStatus);
  const cut = request.cut ?? response?.cut;
  return cut === undefined || cut === "omitted" ? text : `${text} cut`;
}

function durationText(ms: number): string {
  if (ms < 999.5) return `${ms.toFixed(ms < 10 ? 1 : 0)} ms`;
  return ms < 600_000 ? `${(ms / 1000).toFixed(1)} s` : `${Math.round(ms / 60_000)} min`;
}

function clockText(time: Date): string {
  const two = (part: number): string => String(part).padStart(2, "0");
  const clock = `${two(time.getHours())}:${two(time.getMinutes())}:${two(time.getSeconds())}`;
  return `${clock}.${String(time.getMilliseconds()).padStart(3, "0")}`;
}

const SHOWN_BYTES = 1_000_000;
const HEX_BYTES = 4000;
const HEX_ROW_BYTES = 8;
const SHOWN_LINES = 50_000;

/** Formats a request or response for display: its head, its decoded body, and notices about what is missing. */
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
    return [...lines, notice(entry[side] ? `Cannot be shown: ${error.message}.` : "No response was recorded.")];
  }
}

/** Returns one line that says where a request came from and where it went. */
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
  const extras = [key && `key ${key}`, sandbox && `sandbox ${sandbox}`, answeredBy && `served by ${answeredBy}`];
  return [id, `${client} → ${servicePortText({ service, namespace, port })}`, ...extras].filter(Boolean).join(" · ");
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
  const isPartial = size > SHOWN_BYTES || message.cut !== undefined;
  const stored = Buffer.concat(parts, Math.min(size, SHOWN_BYTES));
  const { bytes, truncated, problem } = await decompress(stored, encoding, { limit: SHOWN_BYTES, isPartial });
  if (problem) yield notice(`Not decompressed: ${problem}.`);
  else if (bytes !== stored) yield [{ text: `Decompressed from ${sizeText(message.bodyBytes)}.`, tone: "dim" }];
  if (truncated || size > SHOWN_BYTES) yield notice(`Only the first ${sizeText(SHOWN_BYTES)} are shown.`);
  if (hasGrpcContentType(headers)) yield* grpcLines(bytes, headers);
  else yield* contentLines(bytes, headers, isPartial || truncated);
}

function* contentLines(bytes: Buffer, headers: HeaderPair[], isPartial: boolean): Generator<Span[]> {
  const text = decodeUtf8(bytes, { isPartial });
  if (text === undefined || isMostlyControls(text)) return yield* hexLines(bytes);
  const isJson = isPartial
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
