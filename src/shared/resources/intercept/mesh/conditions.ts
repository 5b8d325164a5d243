// Translates routing keys and matchers into conditions on a request that any mesh can express. istio.ts and
// gateway-api.ts turn those into each mesh's own matches.
import { carrierNames, PLAYPEN_SESSION } from "../../../net/routing/carriers.ts";
import { percentDecoded } from "../../../net/routing/header-lists.ts";
import { matcherAlternatives } from "../../../net/routing/matcher.ts";
import { describeMatcher, type Matcher, type RouteRule } from "../../../net/routing/rule.ts";
import { UserError } from "../../../util/errors.ts";
import { escapeRegExp } from "../../../util/text.ts";

export type TextMatch = { exact: string } | { regex: string };

/** Describes requests that a mesh must send to the agent. A request must meet all of its parts. */
export interface MeshCondition {
  headers: Record<string, TextMatch>;
  query: Record<string, TextMatch>;
  /** A path prefix of whole segments, with no trailing slash. "" matches every path. */
  path?: string | undefined;
  /** The command-line flags that this condition comes from, for error messages. A routing key's condition has none. */
  flags?: string | undefined;
}

export interface KeyedRoute {
  rule: RouteRule;
  aliases?: readonly string[];
  /** If this is set, the route also takes the requests that have this W3C trace id. */
  traceId?: string;
}

/** Istio refuses a longer regular expression, and so does the Gateway API in a query match. */
const MAX_EXPRESSION_LENGTH = 1024;
const MAX_NAME_LENGTH = 256;
/** The Gateway API allows 16 headers or query parameters in a match, and the loop guard needs one. */
const MAX_PARTS = 15;
/**
 * Istio ignores a header condition on the first four names, so the match would take everyone's requests. Proxies rename
 * `host`.
 */
const RESERVED_HEADERS = ["uri", "scheme", "method", "authority", "host"];

/**
 * Lists the conditions for one port's routes; a request need meet only one. Throws for a matcher that no mesh can
 * express.
 */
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

/**
 * Builds the conditions for each carrier of a routing key, such as a header or a cookie. All keys share a carrier's
 * regular expression, so that another key seldom costs another match.
 */
function keyConditions(keys: string[]): MeshCondition[] {
  const names = (location: string): string =>
    anyOfPatterns(carrierNames(location).map((name) => (name === PLAYPEN_SESSION ? `(?i:${name})` : name)));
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

/** Spreads the keys over as few regular expressions as the length limit allows. */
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
    const { location, name, match } = textPart(matcher, refuse);
    const isTooLong = Buffer.byteLength(Object.values(match).join()) > MAX_EXPRESSION_LENGTH;
    if (isTooLong || name.length > MAX_NAME_LENGTH) throw refuse("it is too long");
    if (parts[location].has(name)) throw unsupportedMatchError(flags, `a match has only one condition on "${name}"`);
    if (parts[location].size === MAX_PARTS)
      throw unsupportedMatchError(flags, "a match cannot have so many conditions");
    parts[location].set(name, match);
  }
  const [path] = paths.sort((a, b) => b.length - a.length);
  return { headers: Object.fromEntries(parts.headers), query: Object.fromEntries(parts.query), path, flags };
}

function textPart(
  { type, name, value }: Extract<Matcher, { name: string }>,
  refuse: (why: string) => UserError,
): { location: "headers" | "query"; name: string; match: TextMatch } {
  if (type === "cookie") {
    return {
      location: "headers",
      name: "cookie",
      match: { regex: cookiePattern(escapeRegExp(name), maybeEncoded(value)) },
    };
  }
  if (type === "query") {
    if (!/^[\w.~-]+$/.test(name)) throw refuse("proxies differ on a name that needs encoding");
    return { location: "query", name, match: { regex: anchored(maybeEncoded(value, { plusIsSpace: true })) } };
  }
  const header = name.toLowerCase();
  if (RESERVED_HEADERS.includes(header)) throw refuse("proxies give that name a meaning of its own");
  // Meshes refuse an empty exact value, or take it to match any value, so that case uses a regular expression.
  return { location: "headers", name: header, match: value === "" ? { regex: anchored("") } : { exact: value } };
}

function wirePath(prefix: string, refuse: (why: string) => UserError): string {
  const decoded = percentDecoded(prefix).replace(/\/$/, "");
  if (/%2f/i.test(prefix) || /\/\.{0,2}(\/|$)|\p{Cs}/u.test(decoded)) throw refuse("proxies normalize such a path");
  const path = encodeURI(decoded).replace(/[?#]/g, encodeURIComponent);
  if (escapeRegExp(path).length > MAX_EXPRESSION_LENGTH / 2) throw refuse("it is too long");
  return path;
}

// The regular expressions below use only the syntax that RE2, Go and Rust share. They are anchored at both ends,
// because some proxies match the whole value and others search in it.

const BLANKS = "[ \\t]*";
const UNRESERVED = /^[\w.~-]$/;

export function anyOfPatterns(patterns: readonly string[]): string {
  return patterns.length === 1 ? patterns.join() : `(?:${patterns.join("|")})`;
}

export function anchored(pattern: string): string {
  return `^${pattern}$`;
}

/** Matches a header that has this value, even in a list: a proxy joins repeated headers with commas. */
function headerPattern(value: string): string {
  return anchored(`(?:.*,)?${BLANKS}${value}${BLANKS}(?:,.*)?`);
}

export function baggagePattern(name: string, value: string): string {
  return anchored(`(?:.*,)?${pairPattern(name, value)}(?:[,;].*)?`);
}

function tracestatePattern(name: string, value: string): string {
  return anchored(`(?:.*,)?${pairPattern(name, value)}(?:,.*)?`);
}

function cookiePattern(name: string, value: string): string {
  return anchored(`(?:.*;)?${pairPattern(name, `(?:${value}|"${value}")`)}(?:;.*)?`);
}

/** Matches a path and the paths below it. */
export function pathPrefixPattern(path: string): string {
  return anchored(`${escapeRegExp(path)}(?:/.*)?`);
}

/**
 * Matches the text whether or not it is percent-encoded. Some proxies decode a query before matching, and others do
 * not.
 */
function maybeEncoded(text: string, { plusIsSpace = false } = {}): string {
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
