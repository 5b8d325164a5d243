import { stripVTControlCharacters } from "node:util";

/** Matches control characters, and the characters that reorder or break a line. */
const UNPRINTABLE = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

/** Turns untrusted text into one line that cannot move the cursor or otherwise control a terminal. */
export function sanitizeLine(text: string): string {
  return stripVTControlCharacters(text).replace(UNPRINTABLE, (char) => (/\s/.test(char) ? " " : ""));
}

export function sanitizeLines(text: string): string {
  return text.split(/\r?\n/).map(sanitizeLine).join("\n");
}

/** Returns a copy of JSON data in which every string is sanitized. */
export function sanitizeStrings<T>(value: T): T {
  return JSON.parse(JSON.stringify(value), (_, item: unknown) =>
    typeof item === "string" ? sanitizeLine(item) : item,
  );
}

/** Works like JSON.stringify, but also escapes the control characters that JSON.stringify leaves as they are. */
export function terminalSafeJson(value: unknown, indent?: number): string {
  const escaped = (char: string): string => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(value, null, indent).replace(UNPRINTABLE, (char) => (char === "\n" ? char : escaped(char)));
}

/** Quotes `text` as one word for the user's shell. */
export function shellQuote(text: string, platform: NodeJS.Platform = process.platform): string {
  if (/^[\w./:=@-]+$/.test(text)) return text;
  return platform === "win32" ? `"${text.replaceAll('"', '""')}"` : `'${text.replaceAll("'", "'\\''")}'`;
}

export function pluralize(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

/** Formats rows as lines with aligned columns. Cells may be coloured. */
export function alignColumns(rows: string[][]): string[] {
  const width = (cell = ""): number => stripVTControlCharacters(cell).length;
  const widths = (rows[0] ?? []).map((_, column) =>
    rows.reduce((widest, row) => Math.max(widest, width(row[column])), 0),
  );
  const padded = (cell: string, column: number): string => cell + " ".repeat((widths[column] ?? 0) - width(cell));
  return rows.map((row) => row.map(padded).join("  ").trimEnd());
}

export function tableWithHeading(heading: string[], rows: string[][], paint: { dim(text: string): string }): string[] {
  return alignColumns([heading.map((cell) => paint.dim(cell)), ...rows]);
}

/** Formats pairs of a label and a value, indented to stand below a headline. */
export function detailLines(details: string[][]): string[] {
  return alignColumns(details).map((line) => `  ${line}`);
}
