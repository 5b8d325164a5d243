import { createHash } from "node:crypto";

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
