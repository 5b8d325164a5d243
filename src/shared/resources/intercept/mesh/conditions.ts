// Regular expressions for a mesh's proxies. They keep to what RE2, Go and Rust share, and are anchored at both ends,
// since some proxies match a whole value and others search it.

import { carrierNames, PLAYPEN_SESSION } from "../../../net/routing/carriers.ts";
import { percentDecoded } from "../../../net/routing/header-lists.ts";
import { matcherAlternatives } from "../../../net/routing/matcher.ts";
import { describeMatcher, type Matcher, type RouteRule } from "../../../net/routing/rule.ts";
import { UserError } from "../../../util/errors.ts";
import { escapeRegExp } from "../../../util/text.ts";

export type TextMatch = { exact: string } | { regex: string };

/** Requests that a mesh is to send to the agent. All of its parts must hold. */
export interface MeshCondition {
  headers: Record<string, TextMatch>;
  query: Record<string, TextMatch>;
  /** Whole segments, with no slash at the end: "" is every path. */
  path?: string | undefined;
  /** The flags that ask for it. A key's condition has none. */
  flags?: string | undefined;
}

export interface KeyedRoute {
  rule: RouteRule;
  aliases?: readonly string[];
  /** Also takes the requests that have this W3C trace id. */
  traceId?: string;
}

/** Istio refuses a longer expression, and so does the Gateway API for a query. */
const MAX_EXPRESSION_LENGTH = 1024;
const MAX_NAME_LENGTH = 256;
/** The Gateway API allows 16, and the guard against loops takes one. */
const MAX_PARTS = 15;
/** Istio ignores a condition on the first four, which would take everyone's requests. Proxies rename the last. */
const RESERVED_HEADERS = ["uri", "scheme", "method", "authority", "host"];

/** What takes the requests of one port's routes. Throws for a matcher that no mesh can express. */
export function meshConditionsOf(routes: readonly KeyedRoute[]): MeshCondition[] {
  const keys = new Set(routes.flatMap(({ rule, aliases = [] }) => [rule.key, ...aliases]));
  return [
    ...(routes.some(({ rule }) => rule.all) ? [{ headers: {}, query: {}, path: "", flags: "--all" }] : []),
    ...keyConditions([...keys].sort().map(escapeRegExp)),
    ...routes.flatMap(({ traceId }) => (traceId === undefined ? [] : traceCondition(traceId))),
    ...routes.flatMap(({ rule }) => matcherAlternatives(rule).map(matcherCondition)),
  ];
}

export function unsupportedMatchError(flags: string, why: string): UserError {
  return new UserError(`The mesh cannot match ${flags}: ${why}.`, {
    hint: "Leave that out and use the key, or divert by --via selector.",
  });
}

/** Whether `path` is `folder` or lies below it. */
export function isPathWithin(path: string, folder: string): boolean {
  return `${path}/`.startsWith(`${folder}/`);
}

/** The keys share each carrier's expression, so that a further key seldom costs a further match. */
function keyConditions(keys: string[]): MeshCondition[] {
  const names = (place: string): string =>
    anyOfPatterns(carrierNames(place).map((name) => (name === PLAYPEN_SESSION ? `(?i:${name})` : name)));
  const header = (name: string, expression: (key: string) => string): MeshCondition[] =>
    packKeys(keys, expression).map((regex) => ({ headers: { [name]: { regex } }, query: {} }));
  return [
    ...carrierNames("header").flatMap((name) => header(name, headerPattern)),
    ...header("baggage", (key) => baggagePattern(names("baggage"), key)),
    ...header("tracestate", (key) => tracestatePattern(names("tracestate"), key)),
    ...header("cookie", (key) => cookiePattern(names("cookie"), key)),
    ...carrierNames("query").flatMap((name) =>
      packKeys(keys, anchored).map((regex) => ({ headers: {}, query: { [name]: { regex } } })),
    ),
  ];
}

function traceCondition(id: string): MeshCondition {
  return { headers: { traceparent: { regex: anchored(`..-${escapeRegExp(id)}-.*`) } }, query: {} };
}

function packKeys(keys: string[], expression: (key: string) => string): string[] {
  const groups: string[][] = [];
  for (const key of keys) {
    const last = groups.at(-1);
    if (last && expression(anyOfPatterns([...last, key])).length <= MAX_EXPRESSION_LENGTH) last.push(key);
    else groups.push([key]);
  }
  return groups.map((group) => expression(anyOfPatterns(group)));
}

function matcherCondition(matchers: Matcher[]): MeshCondition {
  const flags = matchers.map(describeMatcher).join(" ");
  const parts = { headers: new Map<string, TextMatch>(), query: new Map<string, TextMatch>() };
  const paths: string[] = [];
  for (const matcher of matchers) {
    const refuse = (why: string): UserError => unsupportedMatchError(describeMatcher(matcher), why);
    if (matcher.type === "clientIp") throw refuse("its routes do not see a caller's address");
    if (matcher.type === "path") {
      paths.push(wirePath(matcher.prefix, refuse));
      continue;
    }
    const { place, name, match } = textPart(matcher, refuse);
    const isTooLong = Buffer.byteLength(Object.values(match).join()) > MAX_EXPRESSION_LENGTH;
    if (isTooLong || name.length > MAX_NAME_LENGTH) throw refuse("it is too long");
    if (parts[place].has(name)) throw unsupportedMatchError(flags, `a match has only one condition on "${name}"`);
    if (parts[place].size === MAX_PARTS) throw unsupportedMatchError(flags, "a match cannot have so many conditions");
    parts[place].set(name, match);
  }
  const [path] = paths.sort((a, b) => b.length - a.length);
  return { headers: Object.fromEntries(parts.headers), query: Object.fromEntries(parts.query), path, flags };
}

function textPart(
  { type, name, value }: Extract<Matcher, { name: string }>,
  refuse: (why: string) => UserError,
): { place: "headers" | "query"; name: string; match: TextMatch } {
  if (type === "cookie") {
    return {
      place: "headers",
      name: "cookie",
      match: { regex: cookiePattern(escapeRegExp(name), maybeEncoded(value)) },
    };
  }
  if (type === "query") {
    if (!/^[\w.~-]+$/.test(name)) throw refuse("proxies differ on a name that needs encoding");
    return { place: "query", name, match: { regex: anchored(maybeEncoded(value, { plusIsSpace: true })) } };
  }
  const header = name.toLowerCase();
  if (RESERVED_HEADERS.includes(header)) throw refuse("proxies give that name a meaning of its own");
  // An empty exact value is refused, or taken for any value.
  return { place: "headers", name: header, match: value === "" ? { regex: anchored("") } : { exact: value } };
}

function wirePath(prefix: string, refuse: (why: string) => UserError): string {
  const decoded = percentDecoded(prefix).replace(/\/$/, "");
  if (/%2f/i.test(prefix) || /\/\.{0,2}(\/|$)|\p{Cs}/u.test(decoded)) throw refuse("proxies normalize such a path");
  const path = encodeURI(decoded).replace(/[?#]/g, encodeURIComponent);
  if (escapeRegExp(path).length > MAX_EXPRESSION_LENGTH / 2) throw refuse("it is too long");
  return path;
}

const BLANKS = "[ \\t]*";
const UNRESERVED = /^[\w.~-]$/;

export function anyOfPatterns(patterns: readonly string[]): string {
  return patterns.length === 1 ? patterns.join() : `(?:${patterns.join("|")})`;
}

export function anchored(pattern: string): string {
  return `^${pattern}$`;
}

/** A header of its own. A proxy joins repeated headers with commas. */
export function headerPattern(value: string): string {
  return anchored(`(?:.*,)?${BLANKS}${value}${BLANKS}(?:,.*)?`);
}

export function baggagePattern(name: string, value: string): string {
  return anchored(`(?:.*,)?${pairPattern(name, value)}(?:[,;].*)?`);
}

export function tracestatePattern(name: string, value: string): string {
  return anchored(`(?:.*,)?${pairPattern(name, value)}(?:,.*)?`);
}

export function cookiePattern(name: string, value: string): string {
  return anchored(`(?:.*;)?${pairPattern(name, `(?:${value}|"${value}")`)}(?:;.*)?`);
}

/** A path, and those below it. */
export function pathPrefixPattern(path: string): string {
  return anchored(`${escapeRegExp(path)}(?:/.*)?`);
}

/** The text as it is or percent-encoded: some proxies decode a query before they match it, and others do not. */
export function maybeEncoded(text: string, { plusIsSpace = false } = {}): string {
  const spellings = (char: string): string[] => {
    if (UNRESERVED.test(char)) return [escapeRegExp(char)];
    const encoded = Buffer.from(char).toString("hex").replace(/../g, "%$&");
    const inAnyCase = encoded.replace(/[a-f]/g, (digit) => `[${digit}${digit.toUpperCase()}]`);
    return [escapeRegExp(char), inAnyCase, ...(plusIsSpace && char === " " ? ["\\+"] : [])];
  };
  return [...text].map((char) => anyOfPatterns(spellings(char))).join("");
}

function pairPattern(name: string, value: string): string {
  return `${BLANKS}${name}${BLANKS}=${BLANKS}${value}${BLANKS}`;
}
