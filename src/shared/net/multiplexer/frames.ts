// The yamux wire format: a 12-byte header of version, type, flags, stream id and length, in network order.

export const HEADER_BYTES = 12;
const MAX_FRAME_BYTES = 1 << 20;

export const MuxFrameType = { data: 0, window: 1, ping: 2, goAway: 3 } as const;
export const MuxFlag = { syn: 1, ack: 2, fin: 4, rst: 8 } as const;
export const GoAwayReason = { normal: 0, protocolError: 1, internalError: 2 } as const;

interface Header {
  type: number;
  flags: number;
  id: number;
  /** Depending on the type, this is the payload's size, the window increment, the ping's id or the GoAway reason. */
  value: number;
}

export interface MuxFrame extends Header {
  payload: Buffer;
}

/** The peer broke the protocol, so nothing more that it sends can be trusted. */
export class MuxProtocolError extends Error {
  readonly code = "EPROTO";

  constructor(what: string) {
    super(`The other end of the tunnel sent ${what}.`);
  }
}

const VERSION = 0;
const NO_PAYLOAD = Buffer.alloc(0);
const CLOSING_FLAGS = MuxFlag.fin | MuxFlag.rst;

export function writeFrameHeader(target: Buffer, { type, flags, id, value }: Header): void {
  target.writeUInt8(VERSION, 0);
  target.writeUInt8(type, 1);
  target.writeUInt16BE(flags, 2);
  target.writeUInt32BE(id, 4);
  target.writeUInt32BE(value, 8);
}

export function encodeFrameHeader(header: Header): Buffer {
  const frame = Buffer.allocUnsafe(HEADER_BYTES);
  writeFrameHeader(frame, header);
  return frame;
}

function readHeader(bytes: Buffer): Header {
  const version = bytes.readUInt8(0);
  const type = bytes.readUInt8(1);
  const id = bytes.readUInt32BE(4);
  const value = bytes.readUInt32BE(8);
  if (version !== VERSION) throw new MuxProtocolError(`a frame of the unknown version ${version}`);
  if (type > MuxFrameType.goAway) throw new MuxProtocolError(`a frame of the unknown type ${type}`);
  const isSessionFrame = type === MuxFrameType.ping || type === MuxFrameType.goAway;
  if (isSessionFrame !== (id === 0)) throw new MuxProtocolError(`a frame of type ${type} for stream ${id}`);
  if (type === MuxFrameType.data && value > MAX_FRAME_BYTES) {
    throw new MuxProtocolError(`a frame of ${value} bytes, where the limit is ${MAX_FRAME_BYTES}`);
  }
  return { type, flags: bytes.readUInt16BE(2), id, value };
}

/**
 * Splits a byte stream into frames, without buffering any payload. A data frame that spans several chunks is yielded as
 * several frames. The first has the opening flags, and the last has the closing flags.
 */
export class FrameDecoder {
  readonly #header = Buffer.alloc(HEADER_BYTES);
  #headerBytes = 0;
  /** The header of the part of a data frame that has not arrived yet. */
  #rest: Header | undefined;

  /** The payloads are views of `chunk`. Throws MuxProtocolError at the first malformed header. */
  *decode(chunk: Buffer): Generator<MuxFrame> {
    for (let at = 0; at < chunk.length; ) {
      if (this.#rest) {
        const { type, flags, id, value } = this.#rest;
        const payload = chunk.subarray(at, at + value);
        const missing = value - payload.length;
        at += payload.length;
        this.#rest = missing > 0 ? { type, flags: flags & CLOSING_FLAGS, id, value: missing } : undefined;
        yield { type, flags: missing > 0 ? flags & ~CLOSING_FLAGS : flags, id, value: payload.length, payload };
        continue;
      }
      const copied = chunk.copy(this.#header, this.#headerBytes, at);
      at += copied;
      this.#headerBytes = (this.#headerBytes + copied) % HEADER_BYTES;
      if (this.#headerBytes > 0) return;
      const header = readHeader(this.#header);
      if (header.type === MuxFrameType.data && header.value > 0) this.#rest = header;
      else yield { type: header.type, flags: header.flags, id: header.id, value: header.value, payload: NO_PAYLOAD };
    }
  }
}
