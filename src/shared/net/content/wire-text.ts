import { type Field, headText, valuesOf } from "../routing/fields.ts";

// The pieces of a message in HTTP/1's wire format.

export function headBytes(firstLine: string, fields: Field[]): Buffer {
  return Buffer.from(headText(firstLine, fields), "latin1");
}

/** An empty chunk would end the body, so there is none for no bytes. */
export function chunkOf(bytes: Buffer): Buffer {
  if (bytes.length === 0) return bytes;
  return Buffer.concat([Buffer.from(`${bytes.length.toString(16)}\r\n`), bytes, Buffer.from("\r\n")]);
}

export function lastChunk(trailers: Field[]): Buffer {
  return headBytes("0", trailers);
}

export function saysChunked(fields: Field[]): boolean {
  return /(?:^|,)[ \t]*chunked$/i.test(valuesOf(fields, "transfer-encoding").at(-1) ?? "");
}
