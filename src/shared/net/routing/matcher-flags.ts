import * as v from "valibot";
import { type UserError, usageError } from "../../util/errors.ts";
import { quoted } from "../../util/text.ts";
import { HTTP_TOKEN } from "../http/headers.ts";
import { parseCidr } from "./cidr.ts";
import { matcherIdentity } from "./matcher.ts";
import { MAX_MATCHER_TEXT, MAX_MATCHERS, type Matcher, RoutingKey } from "./rule.ts";

type MatcherFlags = {
  [Flag in "header" | "cookie" | "query" | "path" | "clientIp"]?: readonly string[] | undefined;
};

export function parseRoutingKey(text: string): string {
  const parsed = v.safeParse(RoutingKey, text);
  if (parsed.success) return parsed.output;
  throw usageError(`${quoted(text)} is not a valid key: ${parsed.issues[0].message}.`);
}

/** Parses the matcher flags, and removes duplicates. */
export function parseMatchers(flags: MatcherFlags): Matcher[] {
  const { header = [], cookie = [], query = [], path = [], clientIp = [] } = flags;
  const matchers = [
    ...header.map((text) => parsePair("header", text)),
    ...cookie.map((text) => parsePair("cookie", text)),
    ...query.map((text) => parsePair("query", text)),
    ...path.map(parsePath),
    ...clientIp.map(parseClientIp),
  ];
  const distinct = [...new Map(matchers.map((matcher) => [matcherIdentity(matcher), matcher])).values()];
  if (distinct.length > MAX_MATCHERS) {
    throw usageError(`A route has at most ${MAX_MATCHERS} matchers, and this one has ${distinct.length}.`);
  }
  return distinct;
}

function parsePair(type: "header" | "cookie" | "query", text: string): Matcher {
  checkText(type, text);
  // A header may also be written as "Name: value", as for curl. A header's name never contains ":" or "=".
  const split = text.search(type === "header" ? /[=:]/ : /=/);
  const hint = `Write it as --${type} NAME=VALUE.`;
  if (split < 0) throw invalid(type, text, 'it has no "="', hint);
  if (split === 0) throw invalid(type, text, "it has no name", hint);
  const [name, value] = [text.slice(0, split), text.slice(split + 1)];
  if (type === "query") return { type, name, value };
  if (!HTTP_TOKEN.test(name.trim())) throw invalid(type, text, `${quoted(name)} cannot be the name of a ${type}`);
  if (type === "cookie" && value.includes(";")) {
    throw invalid(type, text, `a cookie's value cannot hold ";"`, "Give --cookie once for each cookie.");
  }
  return { type, name: type === "header" ? name.trim().toLowerCase() : name.trim(), value: value.trim() };
}

function parsePath(prefix: string): Matcher {
  checkText("path", prefix);
  if (!prefix.startsWith("/")) throw invalid("path", prefix, 'it does not start with "/"');
  if (/[?#]/.test(prefix))
    throw invalid("path", prefix, 'a path ends before "?" or "#"', "Match a query with --query.");
  if (prefix.endsWith("*")) {
    throw invalid("path", prefix, "it is a prefix, not a pattern", 'Leave out the "*": every path below it matches.');
  }
  return { type: "path", prefix };
}

function parseClientIp(cidr: string): Matcher {
  checkText("client-ip", cidr);
  if (parseCidr(cidr)) return { type: "clientIp", cidr };
  throw invalid("client-ip", cidr, "it is no IP address or range", "Write it as 10.1.2.3, 10.1.0.0/16 or fd00::/64.");
}

function checkText(flag: string, text: string): void {
  if (text.length > MAX_MATCHER_TEXT) throw usageError(`--${flag} takes at most ${MAX_MATCHER_TEXT} characters.`);
  if (/\p{Cc}/u.test(text)) throw invalid(flag, text, "it holds a control character");
}

function invalid(flag: string, text: string, reason: string, hint?: string): UserError {
  return usageError(`--${flag} ${quoted(text)} is not valid: ${reason}.`, hint);
}
