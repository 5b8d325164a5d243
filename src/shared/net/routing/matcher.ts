import { cidrContains, parseCidr } from "./cidr.ts";
import { percentDecoded } from "./header-lists.ts";
import type { RoutedRequest } from "./request.ts";
import { describeMatcher, type Matcher, type RouteRule } from "./rule.ts";

export type RequestPredicate = (request: RoutedRequest) => boolean;

/** Returns the rule's alternatives. A request matches the rule if it satisfies every matcher of any one alternative. */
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
      const prefix = normalizePathPrefix(matcher.prefix);
      return ({ path }) => normalizePathPrefix(path).startsWith(prefix);
    }
    case "clientIp": {
      const range = parseCidr(matcher.cidr);
      return ({ client }) => range !== undefined && client !== undefined && cidrContains(range, client);
    }
  }
}

/** Returns a string that is the same for any two spellings of one matcher. */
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

/** Decodes a path and ends it with a slash, so that a prefix matches whole segments only. */
export function normalizePathPrefix(path: string): string {
  return percentDecoded(path.endsWith("/") ? path : `${path}/`);
}

/** Returns the UTF-8 bytes of `text` as a Latin-1 string, which is how received header values are held. */
export function asHeaderBytes(text: string): string {
  return Buffer.from(text).toString("latin1");
}

/**
 * Describes, as a phrase, why two rules cannot both be on one port. Returns undefined if they can. Rules that require
 * all of their matchers may share some, as long as each has one that the other lacks.
 */
export function describeRuleConflict(wanted: RouteRule, existing: RouteRule): string | undefined {
  if (wanted.key === existing.key) return `the key "${existing.key}"`;
  if (wanted.all && existing.all) return "--all";
  for (const wantedSet of matcherAlternatives(wanted)) {
    for (const existingSet of matcherAlternatives(existing)) {
      const shared = isSubset(wantedSet, existingSet)
        ? wantedSet
        : isSubset(existingSet, wantedSet)
          ? existingSet
          : undefined;
      if (shared) return shared.map(describeMatcher).join(" ");
    }
  }
  return undefined;
}

function isSubset(some: Matcher[], all: Matcher[]): boolean {
  const identities = new Set(all.map(matcherIdentity));
  return some.every((matcher) => identities.has(matcherIdentity(matcher)));
}
