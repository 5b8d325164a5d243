import { describeMatcher } from "./describe.ts";
import { matcherAlternatives, matcherIdentity } from "./matcher.ts";
import type { Matcher, RouteRule } from "./rule.ts";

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
