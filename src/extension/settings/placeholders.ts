// Matches the links on a pull request against a pattern with placeholders, such as
// `https://builds.example.com/pr-{number}/`. Anyone who can comment on the pull request chooses the values, so a value
// may not contain anything that could change the domain or leave the folder.

import { escapeRegExp } from "../../shared/util/text.ts";
import { parseSite, splitAddress } from "./site.ts";

const PLACEHOLDER = /\{([A-Za-z]\w*)\}/g;
const IN_HOST = "[a-z0-9][a-z0-9-]{0,62}";
const IN_PATH = "[A-Za-z0-9_-][A-Za-z0-9._-]{0,62}";
const MAX_PLACEHOLDERS = 3;

type Values = Record<string, string>;

export function placeholdersIn(text: string): string[] {
  return [...text.matchAll(PLACEHOLDER)].map(([, name]) => name as string);
}

export function fillPlaceholders(text: string, values: Values): string {
  return text.replace(PLACEHOLDER, (whole, name: string) => (Object.hasOwn(values, name) ? `${values[name]}` : whole));
}

/** Replaces each placeholder with a sample value, so that the text can be validated like an ordinary address or key. */
export function withSampleValues(text: string): string {
  return text.replace(PLACEHOLDER, "x");
}

/** Returns the site that covers every address the text could become. A placeholder in the host becomes a wildcard. */
export function widestSite(address: string): string {
  return splitAddress(address).origin.replace(/(?<=^|\/\/)[^./]*\{[^.]*\./, "*.");
}

export function hostProblem(address: string): string | undefined {
  if (!splitAddress(address).origin.includes("{") || parseSite(widestSite(address))) return undefined;
  return "can have a placeholder in its host only before the first dot, as in https://pr-{number}.example.com/";
}

export function linkProblem(link: string): string | undefined {
  const { origin, path } = splitAddress(withSampleValues(link));
  if (!/^https?:\/\//.test(origin) || parseSite(origin)?.subdomains !== false || !path || /[^!-~]|[{}*\\]/.test(path)) {
    return "must be an address with placeholders, such as https://builds.example.com/pr-{number}/";
  }
  const names = placeholdersIn(link);
  if (names.length > MAX_PLACEHOLDERS) return `can have at most ${MAX_PLACEHOLDERS} placeholders`;
  return new Set(names).size < names.length ? "cannot have the same placeholder twice" : hostProblem(link);
}

/** Returns the values of the placeholders if `address` starts with the pattern `link`, and otherwise undefined. */
export function matchLink(link: string, address: string): Values | undefined {
  if (!URL.canParse(address)) return undefined;
  const { origin, path } = splitAddress(link);
  const end = path.endsWith("/") ? "" : "(?:[/?#&]|$)";
  const match = new RegExp(`^${regexSource(origin, IN_HOST)}${regexSource(path, IN_PATH)}${end}`).exec(
    new URL(address).href,
  );
  return match ? { ...match.groups } : undefined;
}

function regexSource(text: string, value: string): string {
  return text
    .split(PLACEHOLDER)
    .map((part, index) => (index % 2 ? `(?<${part}>${value})` : escapeRegExp(part)))
    .join("");
}
