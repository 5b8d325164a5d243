// A carrier is a place in a request that can hold a routing key: a header, a query parameter, a cookie, or a member of
// `baggage` or `tracestate`.

import {
  type NameValue,
  parseBaggage,
  parseCookies,
  parseTracestate,
  percentDecoded,
  trimBlanks,
} from "./header-lists.ts";
import { KEY_HEADER, KEY_NAME } from "./key-names.ts";
import type { RoutedRequest } from "./request.ts";

export { KEY_HEADER };

const NAMES = [KEY_NAME, "sd-routing-key"];
const MEMBER_NAMES = [...NAMES, "sd-sandbox", "sd-workspace"];
export const PLAYPEN_SESSION = "x-playpen-session";

/** Every carrier, written as `place:name`, in order of precedence. */
const CARRIERS = [
  `header:${KEY_HEADER}`,
  ...NAMES.flatMap((name) => [`query:${name}`, `cookie:${name}`]),
  "header:sd-routing-key",
  ...["baggage:", "tracestate:", "header:uberctx-", "header:ot-baggage-"].flatMap((place) =>
    MEMBER_NAMES.map((name) => place + name),
  ),
  `header:${PLAYPEN_SESSION}`,
  `cookie:${PLAYPEN_SESSION}`,
];

function ranksIn(place: string): Map<string, number> {
  const ranked = CARRIERS.map((carrier, rank): [string, number] => [carrier, rank]);
  const here = ranked.filter(([carrier]) => carrier.startsWith(`${place}:`));
  return new Map(here.map(([carrier, rank]) => [carrier.slice(place.length + 1), rank]));
}

/** Returns the names that can hold a key in one place: `header`, `query`, `cookie`, `baggage` or `tracestate`. */
export function carrierNames(place: string): string[] {
  return [...ranksIn(place).keys()];
}

const HEADER_RANKS = ranksIn("header");
const QUERY_RANKS = ranksIn("query");
const LISTS = new Map([
  ["baggage", { ranks: ranksIn("baggage"), parse: parseBaggage }],
  ["tracestate", { ranks: ranksIn("tracestate"), parse: parseTracestate }],
  ["cookie", { ranks: ranksIn("cookie"), parse: parseKeyCookies }],
]);

interface CarriedKey {
  key: string;
  inBaggage: boolean;
  rank: number;
}

/** Returns every key that the request carries, in the order of their carriers' precedence. */
export function carriedKeys({ headers, query }: RoutedRequest): CarriedKey[] {
  const found: CarriedKey[] = [];
  collect(found, query, QUERY_RANKS, false);
  for (let index = 0; index < headers.length; index += 2) {
    const name = headers[index] as string;
    const value = headers[index + 1] as string;
    const list = LISTS.get(name);
    if (list) collect(found, list.parse(value), list.ranks, name === "baggage");
    const rank = HEADER_RANKS.get(name);
    if (rank === undefined) continue;
    // A proxy on the way may have joined repeated headers.
    for (const key of value.split(",")) found.push({ key: percentDecoded(trimBlanks(key)), inBaggage: false, rank });
  }
  return found.length > 1 ? found.sort((a, b) => a.rank - b.rank) : found;
}

/**
 * Returns the values of a request's `baggage` headers, with `key` replacing any other devtunnel key. The caller should
 * drop a header whose value ends up empty. The key is added to the first header, because some propagators read no
 * further.
 */
export function baggageWithKey(values: readonly string[], key: string): string[] {
  const isOther = (member: string): boolean => parseBaggage(member)[0]?.[0] !== KEY_NAME;
  const [first, ...rest] = values.map((value) => value.split(",").filter(isOther).join(","));
  return [`${first ? `${first},` : ""}${KEY_NAME}=${key}`, ...rest];
}

function collect(
  found: CarriedKey[],
  pairs: readonly NameValue[],
  ranks: Map<string, number>,
  inBaggage: boolean,
): void {
  for (const [name, key] of pairs) {
    const rank = ranks.get(name);
    if (rank !== undefined) found.push({ key, inBaggage, rank });
  }
}

/** Playpen's cookie has the same name as its header, so people write it in any letter case. */
function parseKeyCookies(header: string): NameValue[] {
  return parseCookies(header).map(([name, value]) => [
    name.toLowerCase() === PLAYPEN_SESSION ? PLAYPEN_SESSION : name,
    value,
  ]);
}
