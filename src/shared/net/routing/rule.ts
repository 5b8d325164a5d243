import * as v from "valibot";
import { quoted } from "../../util/text.ts";

export const RoutingKey = v.pipe(
  v.string(),
  v.regex(/^[A-Za-z0-9._-]{1,63}$/, "a key is 1 to 63 letters, digits, dots, underscores and hyphens"),
);

export const MAX_MATCHERS = 32;
export const MAX_MATCHER_TEXT = 1024;
const Text = v.pipe(v.string(), v.maxLength(MAX_MATCHER_TEXT));

export const Matcher = v.variant("type", [
  v.object({ type: v.picklist(["header", "cookie", "query"]), name: Text, value: Text }),
  v.object({ type: v.literal("path"), prefix: Text }),
  v.object({ type: v.literal("clientIp"), cidr: Text }),
]);
export type Matcher = v.InferOutput<typeof Matcher>;

/**
 * Describes which requests a route receives. A request that carries the key always matches, whatever the matchers say.
 */
export const RouteRule = v.object({
  key: RoutingKey,
  matchers: v.pipe(v.array(Matcher), v.maxLength(MAX_MATCHERS, `a route has at most ${MAX_MATCHERS} matchers`)),
  /** Whether one matcher is enough, or all must match. */
  match: v.picklist(["any", "all"]),
  /** Whether the route also receives the requests that match no other route, and connections that are not HTTP. */
  all: v.boolean(),
});
export type RouteRule = v.InferOutput<typeof RouteRule>;

/** Formats a matcher as the flag that creates it, such as `--header x=y`. */
export function describeMatcher(matcher: Matcher): string {
  switch (matcher.type) {
    case "path":
      return `--path ${quoteIfNeeded(matcher.prefix)}`;
    case "clientIp":
      return `--client-ip ${quoteIfNeeded(matcher.cidr)}`;
    default:
      return `--${matcher.type} ${quoteIfNeeded(`${matcher.name}=${matcher.value}`)}`;
  }
}

function quoteIfNeeded(text: string): string {
  return /^[\p{L}\p{N}_.,:=/@%+~-]+$/u.test(text) ? text : quoted(text);
}
