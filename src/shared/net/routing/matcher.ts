import { cidrContains, parseCidr } from "./cidr.ts";
import { percentDecoded } from "./header-lists.ts";
import type { RoutedRequest } from "./request.ts";
import { describeMatcher, type Matcher, type RouteRule } from "./rule.ts";

export type RequestPredicate = (request: RoutedRequest) => boolean;

/** The sets of matchers of which one must hold in full. */
export function matcherAlternatives({ matchers, match }: RouteRule): Matcher[][] {
  return match === "all" && matchers.length > 0 ? [matchers] : matchers.map((matcher) => [matcher]);
}

export function compileMatcher(matcher: Matcher): RequestPredicate {
  switch (matcher.type) {
    case "header": {
      const name = matcher.name.toLowerCase();
      const bytes = asHeaderBytes(matcher.value);
      return (request) => request.values(name).includes(bytes);
    }
    case "cookie": {
      const bytes = asHeaderBytes(matcher.value);
      const isValue = (value: string): boolean => value === bytes || percentDecoded(value) === matcher.value;
      return ({ cookies }) => cookies.some(([name, value]) => name === matcher.name && isValue(value));
    }
    case "query":
      return ({ query }) => query.some(([name, value]) => name === matcher.name && value === matcher.value);
    case "path": {
      const folder = normalizePathPrefix(matcher.prefix);
      return ({ path }) => normalizePathPrefix(path).startsWith(folder);
    }
    case "clientIp": {
      const range = parseCidr(matcher.cidr);
      return ({ client }) => range !== undefined && client !== undefined && cidrContains(range, client);
    }
  }
}

/** Equal for two spellings of one matcher. */
export function matcherIdentity(matcher: Matcher): string {
  switch (matcher.type) {
    case "path":
      return `path ${normalizePathPrefix(matcher.prefix)}`;
    case "clientIp":
      return `clientIp ${Object.values(parseCidr(matcher.cidr) ?? [matcher.cidr])}`;
    default: {
      const name = matcher.type === "header" ? matcher.name.toLowerCase() : matcher.name;
      return JSON.stringify([matcher.type, name, matcher.value]);
    }
  }
}

/** With a slash at the end, so that a prefix matches whole segments only. */
export function normalizePathPrefix(path: string): string {
  return percentDecoded(path.endsWith("/") ? path : `${path}/`);
}

/** As a header holds it: one character a byte. */
export function asHeaderBytes(text: string): string {
  return Buffer.from(text).toString("latin1");
}

/**
 * What keeps two rules from being held on one port, as a phrase. Rules that demand all of their matchers may share
 * some, as long as each has one that the other lacks.
 */
export function describeRuleConflict(wanted: RouteRule, held: RouteRule): string | undefined {
  if (wanted.key === held.key) return `the key "${held.key}"`;
  if (wanted.all && held.all) return "--all";
  for (const ours of matcherAlternatives(wanted)) {
    for (const theirs of matcherAlternatives(held)) {
      const shared = isSubset(ours, theirs) ? ours : isSubset(theirs, ours) ? theirs : undefined;
      if (shared) return shared.map(describeMatcher).join(" ");
    }
  }
  return undefined;
}

function isSubset(some: Matcher[], all: Matcher[]): boolean {
  const identities = new Set(all.map(matcherIdentity));
  return some.every((matcher) => identities.has(matcherIdentity(matcher)));
}
