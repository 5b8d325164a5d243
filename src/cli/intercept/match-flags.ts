import { type MatcherFlags, parseMatchers } from "../../shared/net/routing/matcher-flags.ts";
import type { RouteRule } from "../../shared/net/routing/rule.ts";
import { usageError } from "../../shared/util/errors.ts";

export interface MatchFlags extends MatcherFlags {
  match: RouteRule["match"];
  all?: boolean;
}

/** The rule without its key, which may be the connection's. */
export function parseMatching(flags: MatchFlags): Omit<RouteRule, "key"> {
  const { match, all = false } = flags;
  const matchers = parseMatchers(flags);
  if (match === "any" || matchers.length > 0) return { matchers, match, all };
  throw usageError("--match all needs matchers.", "Add some, such as --header; or use --all to take every request.");
}
