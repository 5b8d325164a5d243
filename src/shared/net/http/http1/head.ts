import { trimBlanks } from "../../routing/header-lists.ts";
import { MAX_HEAD_BYTES } from "../limits.ts";
import type { BodyFraming } from "./body.ts";
import { MalformedHttpError } from "./malformed.ts";

export interface RequestHead {
  method: string;
  target: string;
  /** Lower-case names alternate with their values. */
  headers: string[];
  framing: BodyFraming;
  /** Whether another request may follow on this connection. */
  persistent: boolean;
  upgrade: string | undefined;
}

export interface ResponseHead {
  /** After `switch`, the bytes in both directions are no longer HTTP. */
  kind: "interim" | "final" | "switch";
  framing: BodyFraming;
  persistent: boolean;
}

/** The headers that control framing and the connection. The values of a repeated header are joined with commas. */
interface ControlHeaders {
  length: string | undefined;
  encoding: string | undefined;
  connection: string | undefined;
  upgrade: string | undefined;
}

const CR = 13;
const LF = 10;
const REQUEST_LINE = /^([\w!#$%&'*+.^`|~-]+) ([!-~\x80-\xff]+) HTTP\/1\.(\d)\r\n/;
const HEADER_LINES = /(?:[\w!#$%&'*+.^`|~-]+:[^\0\r\n]*\r\n)*\r\n$/y;
const STATUS_LINE = /^HTTP\/1\.(\d) +([1-9]\d\d)[ \r\n]/;
const CLOSE = /(?:^|,)[ \t]*close[ \t]*(?:,|$)/i;
const KEEP_ALIVE = /(?:^|,)[ \t]*keep-alive[ \t]*(?:,|$)/i;
const CHUNKED_LAST = /(?:^|,)[ \t]*chunked$/i;

/**
 * Returns the offset just past the head at the start of `bytes`, or -1 if the head is incomplete. An earlier call has
 * already found no end in the first `searched` bytes.
 */
export function findHeadEnd(bytes: Buffer, searched: number, maxBytes = MAX_HEAD_BYTES): number {
  const limit = Math.min(bytes.length, maxBytes);
  for (let at = Math.max(searched, 1); at < limit; at++) {
    if (bytes[at] !== LF) continue;
    if (bytes[at - 1] === LF || (bytes[at - 1] === CR && bytes[at - 2] === LF)) return at + 1;
  }
  if (bytes.length >= maxBytes) throw new MalformedHttpError(`its head is over ${maxBytes >> 10} KiB`, 431);
  return -1;
}

/**
 * Parses strictly, to prevent request smuggling: if a server could frame the bytes differently from us, they could hide
 * a second request.
 */
export function parseRequestHead(text: string): RequestHead {
  const line = REQUEST_LINE.exec(text);
  if (!line) throw new MalformedHttpError("its first line is not a request line of HTTP/1");
  HEADER_LINES.lastIndex = line[0].length;
  if (!HEADER_LINES.test(text)) throw new MalformedHttpError('a header line is not "name: value" with CRLF at its end');
  const headers = parseHeaders(text);
  const { length, encoding, connection, upgrade } = controlHeadersOf(headers);
  const isHttp10 = line[3] === "0";
  if (encoding !== undefined) {
    if (length !== undefined) throw new MalformedHttpError("it has both Content-Length and Transfer-Encoding");
    if (isHttp10) throw new MalformedHttpError("HTTP/1.0 has no Transfer-Encoding");
    if (!CHUNKED_LAST.test(encoding) || /chunked.*,/i.test(encoding)) {
      throw new MalformedHttpError('its Transfer-Encoding must have "chunked" once, at its end');
    }
  }
  return {
    method: line[1] as string,
    target: line[2] as string,
    headers,
    framing: encoding !== undefined ? "chunked" : length !== undefined ? parseLength(length) : 0,
    persistent: isPersistent(isHttp10, connection),
    upgrade,
  };
}

/** Parses as leniently as HTTP clients do, because small servers really send bare line feeds and folded headers. */
export function parseResponseHead(text: string, request: RequestHead): ResponseHead {
  const line = STATUS_LINE.exec(text);
  if (!line) throw new MalformedHttpError("its first line is not a status line of HTTP/1");
  const status = Number(line[2]);
  if (status === 101 && request.upgrade === undefined) throw new MalformedHttpError("it switches protocols unasked");
  if (status === 101 || (request.method === "CONNECT" && status >= 200 && status < 300)) {
    return { kind: "switch", framing: 0, persistent: false };
  }
  if (status < 200) return { kind: "interim", framing: 0, persistent: true };
  const controls = controlHeadersOf(parseHeaders(text));
  const framing = request.method === "HEAD" || status === 204 || status === 304 ? 0 : responseFraming(controls);
  const persistent = framing !== "until-close" && isPersistent(line[1] === "0", controls.connection);
  return { kind: "final", framing, persistent };
}

function responseFraming({ encoding, length }: ControlHeaders): BodyFraming {
  if (encoding !== undefined) return CHUNKED_LAST.test(encoding) ? "chunked" : "until-close";
  return length === undefined ? "until-close" : parseLength(length);
}

function parseHeaders(text: string): string[] {
  const headers: string[] = [];
  let start = text.indexOf("\n") + 1;
  for (let end = text.indexOf("\n", start); end >= 0; start = end + 1, end = text.indexOf("\n", start)) {
    const colon = text.indexOf(":", start);
    if (colon < 0) break;
    if (colon > end) continue;
    const valueEnd = text.charCodeAt(end - 1) === CR ? end - 1 : end;
    headers.push(text.slice(start, colon).toLowerCase(), trimBlanks(text, colon + 1, valueEnd));
  }
  return headers;
}

function controlHeadersOf(headers: string[]): ControlHeaders {
  const controls: ControlHeaders = {
    length: undefined,
    encoding: undefined,
    connection: undefined,
    upgrade: undefined,
  };
  for (let index = 0; index < headers.length; index += 2) {
    const name = headers[index];
    const value = headers[index + 1] as string;
    if (name === "content-length") controls.length = value === controls.length ? value : join(controls.length, value);
    else if (name === "transfer-encoding") controls.encoding = join(controls.encoding, value);
    else if (name === "connection") controls.connection = join(controls.connection, value);
    else if (name === "upgrade") controls.upgrade = join(controls.upgrade, value);
  }
  return controls;
}

function join(list: string | undefined, value: string): string {
  return list === undefined ? value : `${list},${value}`;
}

function parseLength(text: string): number {
  if (!/^\d+$/.test(text) || !Number.isSafeInteger(Number(text))) {
    throw new MalformedHttpError("its Content-Length is not one number");
  }
  return Number(text);
}

function isPersistent(isHttp10: boolean, connection: string | undefined): boolean {
  if (connection === undefined) return !isHttp10;
  return !CLOSE.test(connection) && (!isHttp10 || KEEP_ALIVE.test(connection));
}
