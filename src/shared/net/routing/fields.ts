// Headers and trailers as pairs, for all that is off the router's hot path.

/** A header or trailer, one character a byte. */
export type Field = [name: string, value: string];

/** A method, or the name of a header or cookie. */
export const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;

/** `name` is in lower case, here and below. */
export function valuesOf(fields: Field[], name: string): string[] {
  return fields.filter(([each]) => each.toLowerCase() === name).map(([, value]) => value);
}

/** Repeated ones are joined with commas. */
export function fieldValue(fields: Field[], name: string): string | undefined {
  const values = valuesOf(fields, name);
  return values.length > 0 ? values.join(", ") : undefined;
}

export function withoutFields(fields: Field[], names: string[]): Field[] {
  return fields.filter(([name]) => !names.includes(name.toLowerCase()));
}

/** As Node's HTTP modules take them: by lower-case name, with a list for one that is repeated. */
export function grouped(fields: Field[]): Record<string, string | string[]> {
  const groups: Record<string, string | string[]> = Object.create(null);
  for (const [name, value] of fields) {
    const earlier = groups[name.toLowerCase()];
    groups[name.toLowerCase()] = earlier === undefined ? value : [earlier, value].flat();
  }
  return groups;
}

/** An HTTP/1 head, with the empty line that ends it. */
export function headText(firstLine: string, fields: Field[]): string {
  return `${firstLine}\r\n${fields.map(([name, value]) => `${name}: ${value}\r\n`).join("")}\r\n`;
}
