// Regular expressions for a mesh's proxies. They keep to what RE2, Go and Rust share, and are anchored at both ends,
// since some proxies match a whole value and others search it.

import { literal } from "../../../util/patterns.ts";

const BLANKS = "[ \\t]*";
const UNRESERVED = /^[\w.~-]$/;

export function oneOf(patterns: readonly string[]): string {
  return patterns.length === 1 ? patterns.join() : `(?:${patterns.join("|")})`;
}

export function whole(pattern: string): string {
  return `^${pattern}$`;
}

/** A header of its own. A proxy joins repeated headers with commas. */
export function inHeader(value: string): string {
  return whole(`(?:.*,)?${BLANKS}${value}${BLANKS}(?:,.*)?`);
}

export function inBaggage(name: string, value: string): string {
  return whole(`(?:.*,)?${pair(name, value)}(?:[,;].*)?`);
}

export function inTracestate(name: string, value: string): string {
  return whole(`(?:.*,)?${pair(name, value)}(?:,.*)?`);
}

export function inCookies(name: string, value: string): string {
  return whole(`(?:.*;)?${pair(name, `(?:${value}|"${value}")`)}(?:;.*)?`);
}

/** A path, and those below it. */
export function atOrBelow(path: string): string {
  return whole(`${literal(path)}(?:/.*)?`);
}

/** The text as it is or percent-encoded: some proxies decode a query before they match it, and others do not. */
export function maybeEncoded(text: string, { plusIsSpace = false } = {}): string {
  const spellings = (char: string): string[] => {
    if (UNRESERVED.test(char)) return [literal(char)];
    const encoded = Buffer.from(char).toString("hex").replace(/../g, "%$&");
    const inAnyCase = encoded.replace(/[a-f]/g, (digit) => `[${digit}${digit.toUpperCase()}]`);
    return [literal(char), inAnyCase, ...(plusIsSpace && char === " " ? ["\\+"] : [])];
  };
  return [...text].map((char) => oneOf(spellings(char))).join("");
}

function pair(name: string, value: string): string {
  return `${BLANKS}${name}${BLANKS}=${BLANKS}${value}${BLANKS}`;
}
