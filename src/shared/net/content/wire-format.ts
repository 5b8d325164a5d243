import type { HeaderPair } from "../http/headers.ts";
import { trimBlanks } from "../routing/header-lists.ts";

/** Reads `name: value` lines, joining folded ones and passing over empty ones. Undefined if one is anything else. */
export function parseHeaderLines(lines: string[]): HeaderPair[] | undefined {
  const fields: HeaderPair[] = [];
  for (const line of lines.filter(Boolean)) {
    const [last, colon] = [fields.at(-1), line.indexOf(":")];
    if (last && /^[ \t]/.test(line)) last[1] += ` ${trimBlanks(line)}`;
    else if (colon > 0) fields.push([line.slice(0, colon), trimBlanks(line, colon + 1)]);
    else return undefined;
  }
  return fields;
}

/** A value for people to read: as UTF-8 where its bytes are that. */
export function displayText(value: string): string {
  if (!/[\x80-\xff]/.test(value)) return value;
  const bytes = Buffer.from(value, "latin1");
  const text = bytes.toString();
  return Buffer.from(text).toString("latin1") === value ? text : value;
}
