// The parts of SPDY/3 that a port-forward client needs. The server's header blocks hold nothing useful, so they are
// never read.

const FRAME_HEADER_BYTES = 8;
export const MAX_DATA_BYTES = 1 << 20;
export const FIN = 1;
export const CONTROL = { synStream: 1, synReply: 2, reset: 3, ping: 6, goAway: 7 } as const;

const CONTROL_V3 = 0x8003;
const CANCEL = 5;
/** All header blocks of a session form one zlib stream. Ours is uncompressed, so it needs no dictionary. */
const ZLIB_START = Buffer.of(0x78, 0x01);
const ZLIB_FLUSH = Buffer.of(0, 0, 0, 0xff, 0xff);

interface FrameSink {
  /** A frame's bytes may come in several parts. `fin` comes with the last. */
  data(streamId: number, bytes: Buffer, fin: boolean): void;
  /** `id` is the first 32 bits of the payload, which are the id of a stream or a ping. */
  control(type: number, id: number): void;
}

export function synStream(streamId: number, headers: Record<string, string>, flags: number): Buffer {
  const texts = Object.entries(headers).flat();
  const block = Buffer.concat([
    words(texts.length / 2),
    ...texts.flatMap((text) => [words(Buffer.byteLength(text)), Buffer.from(text)]),
  ]);
  const stored = Buffer.alloc(5);
  stored.writeUInt16LE(block.length, 1);
  stored.writeUInt16LE(block.length ^ 0xffff, 3);
  const start = streamId === 1 ? [ZLIB_START] : [];
  const payload = Buffer.concat([words(streamId, 0), Buffer.alloc(2), ...start, stored, block, ZLIB_FLUSH]);
  return control(CONTROL.synStream, payload, flags);
}

export function dataFrameHeader(streamId: number, length: number, flags = 0): Buffer {
  return words(streamId, (flags << 24) | length);
}

export function resetFrame(streamId: number): Buffer {
  return control(CONTROL.reset, words(streamId, CANCEL));
}

export function pingFrame(id: number): Buffer {
  return control(CONTROL.ping, words(id));
}

function control(type: number, payload: Buffer, flags = 0): Buffer {
  return Buffer.concat([words(CONTROL_V3 * 0x10000 + type, (flags << 24) | payload.length), payload]);
}

function words(...values: number[]): Buffer {
  const bytes = Buffer.allocUnsafe(4 * values.length);
  for (const [index, value] of values.entries()) bytes.writeUInt32BE(value, 4 * index);
  return bytes;
}

/** Splits a byte stream into frames. Data is passed on as it arrives, and is never buffered or copied. */
export class SpdyFrameReader {
  readonly #sink: FrameSink;
  /** Holds a frame's header, followed by the first 32 bits of a control frame's payload. */
  readonly #head = Buffer.alloc(FRAME_HEADER_BYTES + 4);
  #headBytes = 0;
  #left = 0;

  constructor(sink: FrameSink) {
    this.#sink = sink;
  }

  /** Throws for bytes that are not SPDY/3. */
  read(chunk: Buffer): void {
    for (let at = 0; at < chunk.length; ) {
      if (this.#left === 0) {
        at += this.#readHead(chunk.subarray(at));
        continue;
      }
      const part = chunk.subarray(at, at + this.#left);
      at += part.length;
      this.#left -= part.length;
      if (!this.#isControl) this.#passData(part);
    }
  }

  get #isControl(): boolean {
    return this.#head.readInt8() < 0;
  }

  /** Returns how many bytes it took. */
  #readHead(bytes: Buffer): number {
    const head = this.#head;
    if (this.#headBytes === 0) bytes.copy(head, 0, 0, 1);
    const wanted = this.#isControl ? head.length : FRAME_HEADER_BYTES;
    const taken = bytes.copy(head, this.#headBytes, 0, wanted - this.#headBytes);
    this.#headBytes = (this.#headBytes + taken) % wanted;
    if (this.#headBytes > 0) return taken;
    this.#left = head.readUIntBE(5, 3) - (wanted - FRAME_HEADER_BYTES);
    if (this.#isControl) {
      if (head.readUInt16BE() !== CONTROL_V3 || this.#left < 0) throw new Error("the server does not speak SPDY/3");
      this.#sink.control(head.readUInt16BE(2), head.readUInt32BE(FRAME_HEADER_BYTES));
    } else if (this.#left === 0) this.#passData(bytes.subarray(0, 0));
    return taken;
  }

  #passData(bytes: Buffer): void {
    this.#sink.data(this.#head.readUInt32BE(), bytes, this.#left === 0 && (this.#head.readUInt8(4) & FIN) !== 0);
  }
}
