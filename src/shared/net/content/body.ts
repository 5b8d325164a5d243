import { createHash } from "node:crypto";
import type { Transform } from "node:stream";
import * as zlib from "node:zlib";
import { messageOf } from "../../util/errors.ts";

/** The most of one body that is held in memory, before and after decompressing. */
export const MAX_BUFFERED_BODY_BYTES = 16 << 20;

export interface BufferedBody {
  size: number;
  /** SHA-256 of all of it, in hex. */
  digest: string;
  /** Its first MAX_BODY_BYTES. */
  bytes: Buffer;
}

/** Takes a body of any size in flat memory. */
export class BodyCollector {
  readonly #hash = createHash("sha256");
  readonly #parts: Buffer[] = [];
  #size = 0;

  write(data: Buffer): void {
    if (this.#size < MAX_BUFFERED_BODY_BYTES) this.#parts.push(data.subarray(0, MAX_BUFFERED_BODY_BYTES - this.#size));
    this.#size += data.length;
    this.#hash.update(data);
  }

  end(): BufferedBody {
    return { size: this.#size, digest: this.#hash.digest("hex"), bytes: Buffer.concat(this.#parts) };
  }
}

export function collectBody(parts: Iterable<Buffer>): BufferedBody {
  const sink = new BodyCollector();
  for (const part of parts) sink.write(part);
  return sink.end();
}

/** The bytes as text, if they are UTF-8 without a NUL. The start of a body may end within a character. */
export function decodeUtf8(bytes: Buffer, { isStart = false } = {}): string | undefined {
  if (bytes.includes(0)) return undefined;
  try {
    return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes, { stream: isStart });
  } catch {
    return undefined;
  }
}

interface Decompressed {
  /** With a `problem`, the bytes as they were given. */
  bytes: Buffer;
  /** Whether there was more than the limit, and this is only the start. */
  truncated: boolean;
  /** A clause that says why it could not be decompressed. */
  problem?: string;
}

interface DecompressOptions {
  limit: number;
  /** The bytes are only the start of the body. */
  isPartial?: boolean;
}

const MAX_CODINGS = 4;

/** Undoes a Content-Encoding, and stops at `limit` bytes however many it would give. */
export async function decompress(
  bytes: Buffer,
  encoding = "",
  { limit, isPartial: isStart = false }: DecompressOptions,
): Promise<Decompressed> {
  const named = encoding.toLowerCase().split(",");
  const codings = named.map((name) => name.trim()).filter((name) => name && name !== "identity");
  if (codings.length > MAX_CODINGS) return { bytes, truncated: false, problem: "it has too many encodings" };
  let result: Decompressed = { bytes, truncated: false };
  for (const coding of bytes.length > 0 ? codings.reverse() : []) {
    const decoder = decoderFor(coding, result.bytes, isStart || result.truncated);
    if (!decoder) return { bytes, truncated: false, problem: `the encoding "${coding}" is not supported` };
    try {
      const next = await readUpTo(decoder.end(result.bytes), limit);
      result = { bytes: next.bytes, truncated: next.truncated || result.truncated };
    } catch (error) {
      return { bytes, truncated: false, problem: `it is not valid ${coding} (${messageOf(error)})` };
    }
  }
  return result;
}

function decoderFor(coding: string, bytes: Buffer, isStart: boolean): Transform | undefined {
  const { Z_SYNC_FLUSH, BROTLI_OPERATION_FLUSH } = zlib.constants;
  const options = isStart ? { finishFlush: coding === "br" ? BROTLI_OPERATION_FLUSH : Z_SYNC_FLUSH } : {};
  if (coding === "br") return zlib.createBrotliDecompress(options);
  if (coding === "gzip" || coding === "x-gzip") return zlib.createGunzip(options);
  if (coding !== "deflate") return undefined;
  // Some servers leave off the zlib header that "deflate" calls for.
  const hasHeader = bytes.length > 1 && (bytes.readUInt8(0) & 0x0f) === 8 && bytes.readUInt16BE(0) % 31 === 0;
  return hasHeader ? zlib.createInflate(options) : zlib.createInflateRaw(options);
}

async function readUpTo(decoder: AsyncIterable<Buffer>, limit: number): Promise<Decompressed> {
  const parts: Buffer[] = [];
  let size = 0;
  for await (const part of decoder) {
    parts.push(part);
    size += part.length;
    if (size > limit) break;
  }
  return { bytes: Buffer.concat(parts, Math.min(size, limit)), truncated: size > limit };
}
