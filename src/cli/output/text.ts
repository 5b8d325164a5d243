import { stripVTControlCharacters } from "node:util";
import type { Paint } from "./print.ts";

/** Control characters, and those that reorder or break a line. */
const UNPRINTABLE = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

/** One line that a terminal only shows, whoever wrote `text`. */
export function sanitizeLine(text: string): string {
  return stripVTControlCharacters(text).replace(UNPRINTABLE, (char) => (/\s/.test(char) ? " " : ""));
}

export function sanitizeLines(text: string): string {
  return text.split(/\r?\n/).map(sanitizeLine).join("\n");
}

/** A copy of JSON data with every string made plain. */
export function sanitizeStrings<T>(value: T): T {
  return JSON.parse(JSON.stringify(value), (_, item: unknown) =>
    typeof item === "string" ? sanitizeLine(item) : item,
  );
}

/** The same value as JSON.stringify's, which leaves some control characters as they are. */
export function terminalSafeJson(value: unknown, indent?: number): string {
  const escaped = (char: string): string => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(value, null, indent).replace(UNPRINTABLE, (char) => (char === "\n" ? char : escaped(char)));
}

/** One word for the user's shell. */
export function shellQuote(text: string, platform: NodeJS.Platform = process.platform): string {
  if (/^[\w./:=@-]+$/.test(text)) return text;
  return platform === "win32" ? `"${text.replaceAll('"', '""')}"` : `'${text.replaceAll("'", "'\\''")}'`;
}

export function pluralize(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

/** Rows as lines, with the columns lined up. Cells may be coloured. */
export function alignColumns(rows: string[][]): string[] {
  const width = (cell = ""): number => stripVTControlCharacters(cell).length;
  const widths = (rows[0] ?? []).map((_, column) => rows.reduce((most, row) => Math.max(most, width(row[column])), 0));
  const padded = (cell: string, column: number): string => cell + " ".repeat((widths[column] ?? 0) - width(cell));
  return rows.map((row) => row.map(padded).join("  ").trimEnd());
}

export function tableWithHeading(heading: string[], rows: string[][], paint: Paint): string[] {
  return alignColumns([heading.map((cell) => paint.dim(cell)), ...rows]);
}

/** Labels and their values, to stand below a headline. */
export function detailLines(facts: string[][]): string[] {
  return alignColumns(facts).map((line) => `  ${line}`);
}
