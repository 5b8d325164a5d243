import { describeMatcher } from "./describe.ts";
import { alternativesOf, identityOf } from "./matcher.ts";
import type { Matcher, Rule } from "./rule.ts";

/**
 * What keeps two rules from being held on one port, as a phrase. Rules that demand all of their matchers may share
 * some, as long as each has one that the other lacks.
 */
export function conflict(wanted: Rule, held: Rule): string | undefined {
  if (wanted.key === held.key) return `the key "${held.key}"`;
  if (wanted.all && held.all) return "--all";
  for (const ours of alternativesOf(wanted)) {
    for (const theirs of alternativesOf(held)) {
      const shared = isWithin(ours, theirs) ? ours : isWithin(theirs, ours) ? theirs : undefined;
      if (shared) return shared.map(describeMatcher).join(" ");
    }
  }
  return undefined;
}

function isWithin(some: Matcher[], all: Matcher[]): boolean {
  const identities = new Set(all.map(identityOf));
  return some.every((matcher) => identities.has(identityOf(matcher)));
}
