import { toHeaderPairs } from "../../net/http/taps.ts";
import { type HeaderPair, headerValues, withoutHeaders } from "../../net/http/headers.ts";

const HOP_BY_HOP = ["connection", "keep-alive", "proxy-connection", "te", "trailer", "transfer-encoding", "upgrade"];

/** Node's `rawHeaders` without those that are about one connection. Names are in lower case. */
export function endToEnd(rawHeaders: string[]): HeaderPair[] {
  const headers = toHeaderPairs(rawHeaders).map(([name, value]): HeaderPair => [name.toLowerCase(), value]);
  const named = headerValues(headers, "connection").flatMap((value) => value.toLowerCase().split(/[ \t]*,[ \t]*/));
  return withoutHeaders(headers, [...HOP_BY_HOP, ...named]);
}
