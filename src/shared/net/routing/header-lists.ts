// Parsers for the headers that hold lists of `name=value`. A malformed member is skipped, and does not affect the
// others.

export type NameValue = readonly [name: string, value: string];

/** Parses W3C Baggage, in which a member may have `;properties` and its value is percent-encoded. */
export function parseBaggage(header: string): NameValue[] {
  const members = header.split(",").map((member) => member.split(";", 1)[0] as string);
  return pairsOf(members).map(([name, value]) => [name, percentDecoded(value)]);
}

/** Parses W3C Trace Context, in which a value is opaque, so `;` and `%` have no special meaning. */
export function parseTracestate(header: string): NameValue[] {
  return pairsOf(header.split(","));
}

export function parseCookies(header: string): NameValue[] {
  return pairsOf(header.split(";")).map(([name, value]) => [name, value.replace(/^"(.*)"$/, "$1")]);
}

/** Decodes percent escapes. Text that is not validly encoded is returned unchanged. */
export function percentDecoded(text: string): string {
  try {
    return text.includes("%") ? decodeURIComponent(text) : text;
  } catch {
    return text;
  }
}

/**
 * Returns `text.slice(start, end)` without leading and trailing spaces and tabs. `trim` would also remove the byte
 * 0xA0, which can be part of a UTF-8 character.
 */
export function trimBlanks(text: string, start = 0, end = text.length): string {
  let from = start;
  let to = end;
  while (from < to && isBlank(text.charCodeAt(from))) from++;
  while (to > from && isBlank(text.charCodeAt(to - 1))) to--;
  return text.slice(from, to);
}

function isBlank(code: number): boolean {
  return code === 32 || code === 9;
}

function pairsOf(members: string[]): NameValue[] {
  const pairs: NameValue[] = [];
  for (const member of members) {
    const equals = member.indexOf("=");
    if (equals > 0) pairs.push([trimBlanks(member, 0, equals), trimBlanks(member, equals + 1)]);
  }
  return pairs;
}
