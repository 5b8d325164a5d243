import { quoted } from "../../util/quoted.ts";
import type { Matcher } from "./rule.ts";

/** The matcher as the flag that asks for it: `--header x=y`. */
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
