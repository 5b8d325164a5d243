// Writes and reads the parts of a message in HTTP/1's wire format, which is also how a recording stores it.
import { formatHttp1Head, type HeaderPair, headerValues } from "../http/headers.ts";
import { BodyDecoder } from "../http/http1/body.ts";
import { MalformedHttpError } from "../http/http1/malformed.ts";
import { trimBlanks } from "../routing/header-lists.ts";

export function encodeHead(firstLine: string, headers: HeaderPair[]): Buffer {
  return Buffer.from(formatHttp1Head(firstLine, headers), "latin1");
}

/** Returns nothing for no bytes, because an empty chunk would end the body. */
export function encodeChunk(bytes: Buffer): Buffer {
  if (bytes.length === 0) return bytes;
  return Buffer.concat([Buffer.from(`${bytes.length.toString(16)}\r\n`), bytes, Buffer.from("\r\n")]);
}

export function encodeLastChunk(trailers: HeaderPair[]): Buffer {
  return encodeHead("0", trailers);
}

export function isChunked(headers: HeaderPair[]): boolean {
  return /(?:^|,)[ \t]*chunked$/i.test(headerValues(headers, "transfer-encoding").at(-1) ?? "");
}

/** Collects the data and the trailers of a chunked body, for callers that read a body and do not forward it. */
export class ChunkedBodyReader {
  /** Filled once the body is done. */
  trailers: HeaderPair[] = [];
  readonly #data: Buffer[] = [];
  readonly #trailerLines: string[] = [];
  readonly #decoder = new BodyDecoder(
    { data: (bytes) => this.#data.push(bytes), trailer: (line) => this.#trailerLines.push(line) },
    { lenient: true },
  );

  constructor() {
    this.#decoder.start("chunked");
  }

  get done(): boolean {
    return this.#decoder.done;
  }

  /** Returns the parts of `bytes` that are data. Throws MalformedHttpError. */
  push(bytes: Buffer): Buffer[] {
    this.#decoder.scan(bytes, 0);
    const trailers = this.done ? parseHeaderLines(this.#trailerLines) : [];
    if (!trailers) throw new MalformedHttpError('a trailer is not "name: value"');
    this.trailers = trailers;
    return this.#data.splice(0);
  }
}

/** Parses `name: value` lines, joins folded lines and skips empty ones. Returns undefined if a line is malformed. */
export function parseHeaderLines(lines: string[]): HeaderPair[] | undefined {
  const headers: HeaderPair[] = [];
  for (const line of lines.filter(Boolean)) {
    const [last, colon] = [headers.at(-1), line.indexOf(":")];
    if (last && /^[ \t]/.test(line)) last[1] += ` ${trimBlanks(line)}`;
    else if (colon > 0) headers.push([line.slice(0, colon), trimBlanks(line, colon + 1)]);
    else return undefined;
  }
  return headers;
}

/** Converts a latin1 header value for display. If its bytes are valid UTF-8, they are shown as UTF-8. */
export function displayText(value: string): string {
  if (!/[\x80-\xff]/.test(value)) return value;
  const bytes = Buffer.from(value, "latin1");
  const text = bytes.toString();
  return Buffer.from(text).toString("latin1") === value ? text : value;
}
