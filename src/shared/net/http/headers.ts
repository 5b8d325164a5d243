// Headers and trailers as pairs, for all that is off the router's hot path.

/** A header or trailer, one character a byte. */
export type HeaderPair = [name: string, value: string];

/** A method, or the name of a header or cookie. */
export const HTTP_TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;

/** `name` is in lower case, here and below. */
export function headerValues(fields: HeaderPair[], name: string): string[] {
  return fields.filter(([each]) => each.toLowerCase() === name).map(([, value]) => value);
}

/** Repeated ones are joined with commas. */
export function joinedHeaderValue(fields: HeaderPair[], name: string): string | undefined {
  const values = headerValues(fields, name);
  return values.length > 0 ? values.join(", ") : undefined;
}

export function withoutHeaders(fields: HeaderPair[], names: string[]): HeaderPair[] {
  return fields.filter(([name]) => !names.includes(name.toLowerCase()));
}

/** As Node's HTTP modules take them: by lower-case name, with a list for one that is repeated. */
export function groupHeaders(fields: HeaderPair[]): Record<string, string | string[]> {
  const groups: Record<string, string | string[]> = Object.create(null);
  for (const [name, value] of fields) {
    const earlier = groups[name.toLowerCase()];
    groups[name.toLowerCase()] = earlier === undefined ? value : [earlier, value].flat();
  }
  return groups;
}

/** An HTTP/1 head, with the empty line that ends it. */
export function formatHttp1Head(firstLine: string, fields: HeaderPair[]): string {
  return `${firstLine}\r\n${fields.map(([name, value]) => `${name}: ${value}\r\n`).join("")}\r\n`;
}
