import { pairsOf } from "../../net/http/taps.ts";
import { type Field, valuesOf, withoutFields } from "../../net/routing/fields.ts";

const HOP_BY_HOP = ["connection", "keep-alive", "proxy-connection", "te", "trailer", "transfer-encoding", "upgrade"];

/** Node's `rawHeaders` without those that are about one connection. Names are in lower case. */
export function endToEnd(rawHeaders: string[]): Field[] {
  const headers = pairsOf(rawHeaders).map(([name, value]): Field => [name.toLowerCase(), value]);
  const named = valuesOf(headers, "connection").flatMap((value) => value.toLowerCase().split(/[ \t]*,[ \t]*/));
  return withoutFields(headers, [...HOP_BY_HOP, ...named]);
}
