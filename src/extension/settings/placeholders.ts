import { escapeRegExp } from "../../shared/util/text.ts";
import { parseSite, splitAddress } from "./site.ts";

// A link's pattern is an address with placeholders, such as `https://builds.example.com/pr-{number}/`. Anybody who can
// comment chooses their values, so a value can hold nothing that would change the host or leave the folder.

const PLACEHOLDER = /\{([A-Za-z]\w*)\}/g;
const IN_HOST = "[a-z0-9][a-z0-9-]{0,62}";
const IN_PATH = "[A-Za-z0-9_-][A-Za-z0-9._-]{0,62}";
const MAX_PLACEHOLDERS = 3;

type Values = Record<string, string>;

export function placeholdersIn(text: string): string[] {
  return [...text.matchAll(PLACEHOLDER)].map(([, name]) => name as string);
}

export function fill(text: string, values: Values): string {
  return text.replace(PLACEHOLDER, (whole, name: string) => (Object.hasOwn(values, name) ? `${values[name]}` : whole));
}

/** What the text might become, for checking its form. */
export function sample(text: string): string {
  return text.replace(PLACEHOLDER, "x");
}

/** The site that holds every address that the text might become. */
export function widestSite(address: string): string {
  return splitAddress(address).origin.replace(/(?<=^|\/\/)[^./]*\{[^.]*\./, "*.");
}

export function hostProblem(address: string): string | undefined {
  if (!splitAddress(address).origin.includes("{") || parseSite(widestSite(address))) return undefined;
  return "can have a placeholder in its host only before the first dot, as in https://pr-{number}.example.com/";
}

export function linkProblem(link: string): string | undefined {
  const { origin, path } = splitAddress(sample(link));
  if (!/^https?:\/\//.test(origin) || parseSite(origin)?.subdomains !== false || !path || /[^!-~]|[{}*\\]/.test(path)) {
    return "must be an address with placeholders, such as https://builds.example.com/pr-{number}/";
  }
  const names = placeholdersIn(link);
  if (names.length > MAX_PLACEHOLDERS) return `can have at most ${MAX_PLACEHOLDERS} placeholders`;
  return new Set(names).size < names.length ? "cannot have the same placeholder twice" : hostProblem(link);
}

/** The placeholders' values, if the address starts as the pattern says. */
export function matchLink(link: string, address: string): Values | undefined {
  if (!URL.canParse(address)) return undefined;
  const { origin, path } = splitAddress(link);
  const end = path.endsWith("/") ? "" : "(?:[/?#&]|$)";
  const match = new RegExp(`^${source(origin, IN_HOST)}${source(path, IN_PATH)}${end}`).exec(new URL(address).href);
  return match ? { ...match.groups } : undefined;
}

function source(text: string, value: string): string {
  return text
    .split(PLACEHOLDER)
    .map((part, index) => (index % 2 ? `(?<${part}>${value})` : escapeRegExp(part)))
    .join("");
}
