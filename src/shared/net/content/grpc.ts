import { type HeaderPair, joinedHeaderValue } from "../http/headers.ts";
import { decodeUtf8, decompress } from "./body.ts";
import { type ExactJson, JsonNumber, parseExactJson } from "./json.ts";

interface GrpcMessages {
  messages: Buffer[];
  /** Why the remaining messages could not be read, worded to follow a colon in a message. */
  problem?: string;
}

const PREFIX_BYTES = 5;
const MAX_DEPTH = 32;
const WIRE = { varint: 0n, fixed64: 1n, bytes: 2n, fixed32: 5n };
const STATUS_NAMES = `OK CANCELLED UNKNOWN INVALID_ARGUMENT DEADLINE_EXCEEDED NOT_FOUND ALREADY_EXISTS PERMISSION_DENIED
  RESOURCE_EXHAUSTED FAILED_PRECONDITION ABORTED OUT_OF_RANGE UNIMPLEMENTED INTERNAL UNAVAILABLE DATA_LOSS
  UNAUTHENTICATED`.split(/\s+/);

export function grpcStatusName(status: number | string): string {
  return STATUS_NAMES[Number(status)] ?? String(status);
}

export function hasGrpcContentType(headers: HeaderPair[]): boolean {
  return /^application\/grpc(?:$|[+;])/i.test(joinedHeaderValue(headers, "content-type") ?? "");
}

/** Splits a gRPC body into its messages and decompresses them, up to `limit` bytes in total. */
export async function splitGrpcMessages(body: Buffer, headers: HeaderPair[], limit: number): Promise<GrpcMessages> {
  const messages: Buffer[] = [];
  for (let at = 0, remaining = limit; at < body.length; ) {
    const start = at + PREFIX_BYTES;
    const end = start > body.length ? start : start + body.readUInt32BE(at + 1);
    if (end > body.length) return { messages, problem: "the next message is incomplete" };
    const encoding = body[at] === 0 ? "" : (joinedHeaderValue(headers, "grpc-encoding") ?? "unnamed");
    const { bytes, truncated, problem } = await decompress(body.subarray(start, end), encoding, { limit: remaining });
    if (problem) return { messages, problem };
    remaining -= bytes.length;
    if (truncated || remaining < 0) return { messages, problem: "the messages are too large" };
    messages.push(bytes);
    at = end;
  }
  return { messages };
}

/** Decodes a message without its schema: as JSON, as protobuf with fields named by number, or else as text or hex. */
export function decodeGrpcMessage(bytes: Buffer): ExactJson {
  const json = bytes[0] === 0x7b ? parseExactJson(bytes.toString()) : undefined;
  return json ?? decodeProtobuf(bytes, 0) ?? decodeBytesField(bytes, MAX_DEPTH);
}

/** Protobuf encodes strings, nested messages and raw bytes with one wire type, so this has to guess which it is. */
function decodeBytesField(bytes: Buffer, depth: number): ExactJson {
  const text = decodeUtf8(bytes);
  if (text !== undefined && !/\p{Cc}/u.test(text)) return text;
  return (depth < MAX_DEPTH ? decodeProtobuf(bytes, depth + 1) : undefined) ?? text ?? `0x${bytes.toString("hex")}`;
}

function decodeProtobuf(bytes: Buffer, depth: number): ExactJson | undefined {
  let at = 0;
  const varint = (): bigint | undefined => {
    for (let value = 0n, shift = 0n; at < bytes.length && shift < 70n; shift += 7n) {
      const byte = bytes.readUInt8(at++);
      value |= BigInt(byte & 0x7f) << shift;
      if (byte < 0x80) return value;
    }
    return undefined;
  };
  const fields = new Map<string, (JsonNumber | { wire: bigint; data: Buffer })[]>();
  while (at < bytes.length) {
    const tag = varint();
    if (tag === undefined || tag < 8n || tag >= 1n << 32n) return undefined;
    const [name, wire] = [String(tag >> 3n), tag & 7n];
    if (!Object.values(WIRE).includes(wire)) return undefined;
    const number = wire === WIRE.fixed64 ? 8n : wire === WIRE.fixed32 ? 4n : varint();
    if (number === undefined) return undefined;
    const end = wire === WIRE.varint ? at : at + Number(number);
    if (end > bytes.length) return undefined;
    const values = fields.get(name) ?? [];
    values.push(wire === WIRE.varint ? new JsonNumber(String(number)) : { wire, data: bytes.subarray(at, end) });
    fields.set(name, values);
    at = end;
  }
  const decoded = [...fields].map(([name, raw]): [string, ExactJson] => {
    const values = raw.map((each) => {
      if (each instanceof JsonNumber) return each;
      if (each.wire === WIRE.bytes) return decodeBytesField(each.data, depth);
      return `0x${Buffer.from(each.data).reverse().toString("hex")}`;
    });
    return [name, values.length > 1 ? values : (values[0] ?? null)];
  });
  return new Map(decoded);
}
