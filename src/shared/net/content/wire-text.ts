import { formatHttp1Head, type HeaderPair, headerValues } from "../http/headers.ts";

// The pieces of a message in HTTP/1's wire format.

export function encodeHead(firstLine: string, fields: HeaderPair[]): Buffer {
  return Buffer.from(formatHttp1Head(firstLine, fields), "latin1");
}

/** An empty chunk would end the body, so there is none for no bytes. */
export function encodeChunk(bytes: Buffer): Buffer {
  if (bytes.length === 0) return bytes;
  return Buffer.concat([Buffer.from(`${bytes.length.toString(16)}\r\n`), bytes, Buffer.from("\r\n")]);
}

export function encodeLastChunk(trailers: HeaderPair[]): Buffer {
  return encodeHead("0", trailers);
}

export function isChunked(fields: HeaderPair[]): boolean {
  return /(?:^|,)[ \t]*chunked$/i.test(headerValues(fields, "transfer-encoding").at(-1) ?? "");
}
