// Builds the request that `devtunnel trace` sends from the command's flags.
import { createReadStream } from "node:fs";
import { validateHeaderName, validateHeaderValue } from "node:http";
import { buffer } from "node:stream/consumers";
import type { TraceRequest } from "../../../shared/protocol/traffic/trace.ts";
import { durationMs } from "../../../shared/util/duration.ts";
import { messageOf, usageError } from "../../../shared/util/errors.ts";
import { quoted } from "../../../shared/util/text.ts";

interface TraceRequestFlags {
  url: string;
  method?: string;
  header?: string[];
  data?: string;
  http2?: boolean;
  grpc?: boolean;
  timeout: string;
}

const MAX_BODY_BYTES = 4 << 20;
const MAX_TIMEOUT_MS = 3_600_000;
const GRPC_HEADERS: TraceRequest["headers"] = [
  ["content-type", "application/grpc"],
  ["te", "trailers"],
];

function parseUrl(text: string): URL {
  const full = /^[a-z][a-z\d+.-]*:\/\//i.test(text) ? text : `http://${text}`;
  if (URL.canParse(full) && /^https?:/i.test(full)) return new URL(full);
  throw usageError(`${quoted(text)} is not an HTTP URL.`, "Write it as http://frontend.shop/path.");
}

export function parseTraceHead(flags: TraceRequestFlags): Omit<TraceRequest, "body"> {
  const { header = [], grpc = false, http2 = false } = flags;
  const method = flags.method?.toUpperCase() ?? (grpc || flags.data !== undefined ? "POST" : "GET");
  const timeoutMs = durationMs(flags.timeout) ?? Number.NaN;
  if (!/^[A-Z-]+$/.test(method)) throw usageError(`${quoted(method)} is not an HTTP method.`);
  if (!(timeoutMs <= MAX_TIMEOUT_MS)) {
    throw usageError(`--timeout ${quoted(flags.timeout)} is not valid.`, "Write it as 30s or 5m, up to 1h.");
  }
  const headers = [...(grpc ? GRPC_HEADERS : []), ...header.map(parseHeader)];
  return { url: parseUrl(flags.url).href, method, headers, http2: http2 || grpc, timeoutMs };
}

export async function readTraceBody({ data, grpc }: TraceRequestFlags): Promise<TraceRequest["body"]> {
  const bytes = data === undefined ? undefined : await readData(data);
  return (grpc ? grpcMessage(bytes ?? Buffer.alloc(0)) : bytes)?.toString("base64");
}

function parseHeader(text: string): [string, string] {
  const [, name = "", value = ""] = /^([^=:]*)[=:]\s*(.*)$/s.exec(text) ?? [];
  try {
    validateHeaderName(name);
    validateHeaderValue(name, value);
    return [name, value];
  } catch {
    throw usageError(`--header ${quoted(text)} is not valid.`, "Write it as --header NAME=VALUE.");
  }
}

async function readData(text: string): Promise<Buffer> {
  let data: Buffer = Buffer.from(text);
  try {
    if (text.startsWith("@")) data = await buffer(createReadStream(text.slice(1), { end: MAX_BODY_BYTES }));
  } catch (error) {
    throw usageError(`Cannot read --data: ${messageOf(error)}`);
  }
  if (data.length > MAX_BODY_BYTES) throw usageError(`--data takes at most ${MAX_BODY_BYTES >> 20} MiB.`);
  return data;
}

function grpcMessage(data: Buffer): Buffer {
  const prefix = Buffer.alloc(5);
  prefix.writeUInt32BE(data.length, 1);
  return Buffer.concat([prefix, data]);
}
