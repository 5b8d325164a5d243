import { escapeRegExp } from "../../shared/util/text.ts";
import { parseSite, siteOf, siteText, splitAddress } from "./site.ts";

/** Only the path of `from` is a regular expression, and only the path of `to` takes its groups: both hosts are fixed. */
export interface Redirect {
  from: string;
  to: string;
}

const GROUP = /\$(\d)/g;
const PRINTABLE = /^[!-~]*$/;

/** Those who write a whole regular expression anchor it and escape its dots, which the origin has no need of. */
export function tidyFrom(from: string): string {
  const { origin, path } = splitAddress(from.replace(/^\^/, "").replaceAll("\\/", "/"));
  return tidyAddress(origin.replaceAll("\\.", ".") + path);
}

export function tidyAddress(address: string): string {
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

/** For a redirect whose two ends are each valid. */
export function groupProblem({ from, to }: Redirect): string | undefined {
  const groups = (new RegExp(`${splitAddress(from).path}|`).exec("")?.length ?? 1) - 1;
  const missing = [...to.matchAll(GROUP)].find(([, number]) => number === "0" || Number(number) > groups);
  return missing && `uses ${missing[0]} in "to", but "from" has no such group in parentheses`;
}

/** Matches whole addresses. One that goes on with a query matches too. */
export function redirectPattern({ from }: Redirect): string {
  return `^${escapeRegExp(siteText(siteOf(from)))}(?:${splitAddress(from).path})(?:\\?.*)?$`;
}

export function redirectSubstitution({ to }: Redirect): string {
  return to.replace(GROUP, "\\$1");
}

/** The start of the addresses that it leads to, if those would be redirected again, as from `/(.*)` to `/next/$1`. */
export function loopingPrefix(redirect: Redirect): string | undefined {
  const loops = new RegExp(redirectPattern(redirect)).test(redirect.to.replace(GROUP, "x"));
  return loops ? redirect.to.split(/\$\d/)[0] : undefined;
}
