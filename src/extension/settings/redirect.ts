import { escapeRegExp } from "../../shared/util/text.ts";
import { parseSite, siteOf, siteText, splitAddress } from "./site.ts";

/**
 * A rule that loads a site's bundles from elsewhere. Only the path of `from` is a regular expression, and only the path
 * of `to` may use its groups, so both hosts are fixed.
 */
export interface Redirect {
  from: string;
  to: string;
}

const GROUP = /\$(\d)/g;
const PRINTABLE = /^[!-~]*$/;

/**
 * Normalises `from`. Users often write all of it as a regular expression, so this removes a leading `^` and the escapes
 * of slashes and of the host's dots.
 */
export function normaliseFrom(from: string): string {
  const { origin, path } = splitAddress(from.replace(/^\^/, "").replaceAll("\\/", "/"));
  return normaliseAddress(origin.replaceAll("\\.", ".") + path);
}

export function normaliseAddress(address: string): string {
  const { origin, path } = splitAddress(address);
  const site = parseSite(origin);
  return site ? siteText(site) + path : address;
}

export function fromProblem(from: string): string | undefined {
  const { origin, path } = splitAddress(from);
  if (parseSite(origin)?.subdomains !== false || !path) {
    return "must be one host and a pattern for the path, such as https://cdn.example.com/app/(.*)";
  }
  if (!PRINTABLE.test(path)) return "must have spaces and letters outside ASCII percent-encoded";
  if (/\(\?<?[=!]|\\[1-9k]/.test(path)) return "cannot look ahead, look behind or refer back: browsers use RE2";
  if (path.includes("/*")) return "is a regular expression: write (.*) for any text, not *";
  try {
    new RegExp(path);
    return undefined;
  } catch (error) {
    return `is not a regular expression (${String(error).split(": ").at(-1)?.toLowerCase()})`;
  }
}

export function toProblem(to: string): string | undefined {
  const { origin, path } = splitAddress(to);
  if (parseSite(origin)?.subdomains !== false || !path) {
    return "must be one host and a path, such as http://localhost:5173/$1";
  }
  if (path.includes("\\")) return "cannot hold a backslash: write $1 for the first group";
  if (/[{}]/.test(path)) return "cannot hold braces: write $1 for the first group";
  return PRINTABLE.test(path) ? undefined : "must have spaces and letters outside ASCII percent-encoded";
}

/** Checks that each `$n` in `to` has a group in `from`. Both must already be valid by themselves. */
export function groupProblem({ from, to }: Redirect): string | undefined {
  const groups = (new RegExp(`${splitAddress(from).path}|`).exec("")?.length ?? 1) - 1;
  const missing = [...to.matchAll(GROUP)].find(([, number]) => number === "0" || Number(number) > groups);
  return missing && `uses ${missing[0]} in "to", but "from" has no such group in parentheses`;
}

/** Returns the regular expression for `from`. It matches a whole URL, with or without a query string. */
export function redirectPattern({ from }: Redirect): string {
  return `^${escapeRegExp(siteText(siteOf(from)))}(?:${splitAddress(from).path})(?:\\?.*)?$`;
}

export function redirectSubstitution({ to }: Redirect): string {
  return to.replace(GROUP, "\\$1");
}

/**
 * Detects a redirect whose target matches its own pattern, as from `/(.*)` to `/next/$1`. Returns the fixed start of
 * the target, so that those URLs can be exempted, or undefined if there is no such loop.
 */
export function loopingPrefix(redirect: Redirect): string | undefined {
  const loops = new RegExp(redirectPattern(redirect)).test(redirect.to.replace(GROUP, "x"));
  return loops ? redirect.to.split(/\$\d/)[0] : undefined;
}
