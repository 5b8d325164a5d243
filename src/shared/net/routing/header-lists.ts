/** The headers that hold lists of `name=value`. A member that is malformed is skipped, and spoils no other. */

export type NameValue = readonly [name: string, value: string];

/** W3C Baggage: a member may have `;properties`, and its value is percent-encoded. */
export function parseBaggage(header: string): NameValue[] {
  const members = header.split(",").map((member) => member.split(";", 1)[0] as string);
  return pairsOf(members).map(([name, value]) => [name, percentDecoded(value)]);
}

/** W3C Trace Context: a value is opaque, so `;` and `%` stand for themselves. */
export function parseTracestate(header: string): NameValue[] {
  return pairsOf(header.split(","));
}

export function parseCookies(header: string): NameValue[] {
  return pairsOf(header.split(";")).map(([name, value]) => [name, value.replace(/^"(.*)"$/, "$1")]);
}

/** Text that is not validly encoded stays as it is. */
export function percentDecoded(text: string): string {
  try {
    return text.includes("%") ? decodeURIComponent(text) : text;
  } catch {
    return text;
  }
}

/** `text.slice(start, end)` without spaces and tabs around it. `trim` would also cut 0xA0 off a UTF-8 value. */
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
