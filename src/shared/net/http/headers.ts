// Helpers for headers and trailers that are held as [name, value] pairs. The router's hot path uses flat lists instead.
// Wherever a function here looks for a name, pass that name in lower case.

/** A header or a trailer. The strings are Latin-1, so each character is one byte on the wire. */
export type HeaderPair = [name: string, value: string];

/** Matches an HTTP token, which is the syntax of a method, a header name and a cookie name. */
export const HTTP_TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;

export function headerValues(headers: HeaderPair[], name: string): string[] {
  return headers.filter(([each]) => each.toLowerCase() === name).map(([, value]) => value);
}

/** Returns the values of a header, joined with commas if it is repeated. */
export function joinedHeaderValue(headers: HeaderPair[], name: string): string | undefined {
  const values = headerValues(headers, name);
  return values.length > 0 ? values.join(", ") : undefined;
}

export function withoutHeaders(headers: HeaderPair[], names: string[]): HeaderPair[] {
  return headers.filter(([name]) => !names.includes(name.toLowerCase()));
}

/** Converts headers to the form that Node's HTTP modules take: keyed by lower-case name, with an array for repeats. */
export function groupHeaders(headers: HeaderPair[]): Record<string, string | string[]> {
  const groups: Record<string, string | string[]> = Object.create(null);
  for (const [name, value] of headers) {
    const earlier = groups[name.toLowerCase()];
    groups[name.toLowerCase()] = earlier === undefined ? value : [earlier, value].flat();
  }
  return groups;
}

/** Formats an HTTP/1 head, including the empty line that ends it. */
export function formatHttp1Head(firstLine: string, headers: HeaderPair[]): string {
  return `${firstLine}\r\n${headers.map(([name, value]) => `${name}: ${value}\r\n`).join("")}\r\n`;
}
