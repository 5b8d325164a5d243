// Regular expressions for a mesh's proxies. They keep to what RE2, Go and Rust share, and are anchored at both ends,
// since some proxies match a whole value and others search it.

import { escapeRegExp } from "../../../util/text.ts";

const BLANKS = "[ \\t]*";
const UNRESERVED = /^[\w.~-]$/;

export function anyOfPatterns(patterns: readonly string[]): string {
  return patterns.length === 1 ? patterns.join() : `(?:${patterns.join("|")})`;
}

export function anchored(pattern: string): string {
  return `^${pattern}$`;
}

/** A header of its own. A proxy joins repeated headers with commas. */
export function headerPattern(value: string): string {
  return anchored(`(?:.*,)?${BLANKS}${value}${BLANKS}(?:,.*)?`);
}

export function baggagePattern(name: string, value: string): string {
  return anchored(`(?:.*,)?${pairPattern(name, value)}(?:[,;].*)?`);
}

export function tracestatePattern(name: string, value: string): string {
  return anchored(`(?:.*,)?${pairPattern(name, value)}(?:,.*)?`);
}

export function cookiePattern(name: string, value: string): string {
  return anchored(`(?:.*;)?${pairPattern(name, `(?:${value}|"${value}")`)}(?:;.*)?`);
}

/** A path, and those below it. */
export function pathPrefixPattern(path: string): string {
  return anchored(`${escapeRegExp(path)}(?:/.*)?`);
}

/** The text as it is or percent-encoded: some proxies decode a query before they match it, and others do not. */
export function maybeEncoded(text: string, { plusIsSpace = false } = {}): string {
  const spellings = (char: string): string[] => {
    if (UNRESERVED.test(char)) return [escapeRegExp(char)];
    const encoded = Buffer.from(char).toString("hex").replace(/../g, "%$&");
    const inAnyCase = encoded.replace(/[a-f]/g, (digit) => `[${digit}${digit.toUpperCase()}]`);
    return [escapeRegExp(char), inAnyCase, ...(plusIsSpace && char === " " ? ["\\+"] : [])];
  };
  return [...text].map((char) => anyOfPatterns(spellings(char))).join("");
}

function pairPattern(name: string, value: string): string {
  return `${BLANKS}${name}${BLANKS}=${BLANKS}${value}${BLANKS}`;
}
