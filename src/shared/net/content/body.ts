// This folder decodes what an HTTP message contains, for recordings, replays and the inspector: bodies and their
// compression (this file), gRPC messages, JSON, and HTTP/1's wire format. Routing never looks into a body.
import { createHash } from "node:crypto";
import type { Transform } from "node:stream";
import * as zlib from "node:zlib";
import { messageOf } from "../../util/errors.ts";

/** The most bytes of one body that are held in memory, both before and after decompression. */
export const MAX_BUFFERED_BODY_BYTES = 16 << 20;

export interface BufferedBody {
  size: number;
  /** The SHA-256 of the whole body, in hex. */
  digest: string;
  /** The body, up to MAX_BUFFERED_BODY_BYTES. */
  bytes: Buffer;
}

/** Measures and hashes a body of any size, and keeps only its first MAX_BUFFERED_BODY_BYTES. */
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
  const collector = new BodyCollector();
  for (const part of parts) collector.write(part);
  return collector.end();
}

/**
 * Returns the bytes as text, or undefined if they are not UTF-8 or contain a NUL. With `isPartial`, the bytes are only
 * the start of a body, and may end in the middle of a character.
 */
export function decodeUtf8(bytes: Buffer, { isPartial = false } = {}): string | undefined {
  if (bytes.includes(0)) return undefined;
  try {
    return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes, { stream: isPartial });
  } catch {
    return undefined;
  }
}

interface Decompressed {
  /** The decompressed bytes. If there is a `problem`, these are the original bytes. */
  bytes: Buffer;
  /** Whether the output exceeded the limit, so that `bytes` is only its start. */
  truncated: boolean;
  /** Why the bytes could not be decompressed, worded to follow a colon in a message. */
  problem?: string;
}

interface DecompressOptions {
  limit: number;
  /** Whether the bytes are only the start of the body, so that an unfinished stream is no error. */
  isPartial?: boolean;
}

const MAX_CODINGS = 4;

/** Decodes a Content-Encoding. It stops at `limit` bytes, because a small body can expand to a very large one. */
export async function decompress(
  bytes: Buffer,
  encoding = "",
  { limit, isPartial = false }: DecompressOptions,
): Promise<Decompressed> {
  const named = encoding.toLowerCase().split(",");
  const codings = named.map((name) => name.trim()).filter((name) => name && name !== "identity");
  if (codings.length > MAX_CODINGS) return { bytes, truncated: false, problem: "it has too many encodings" };
  let result: Decompressed = { bytes, truncated: false };
  for (const coding of bytes.length > 0 ? codings.reverse() : []) {
    const decoder = decoderFor(coding, result.bytes, isPartial || result.truncated);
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

function decoderFor(coding: string, bytes: Buffer, isPartial: boolean): Transform | undefined {
  const { Z_SYNC_FLUSH, BROTLI_OPERATION_FLUSH } = zlib.constants;
  const options = isPartial ? { finishFlush: coding === "br" ? BROTLI_OPERATION_FLUSH : Z_SYNC_FLUSH } : {};
  if (coding === "br") return zlib.createBrotliDecompress(options);
  if (coding === "gzip" || coding === "x-gzip") return zlib.createGunzip(options);
  if (coding !== "deflate") return undefined;
  // Some servers omit the zlib header that "deflate" requires.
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
