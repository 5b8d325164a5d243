import { stripVTControlCharacters } from "node:util";

/** Turns another program's output into one line that is safe to print, without a final full stop. */
export function oneLine(text: string, maxLength = 1000): string {
  const line = stripVTControlCharacters(text.slice(0, maxLength)).replace(/[\p{Cc}\s]+/gu, " ");
  return line.trim().replace(/\.$/, "") + (text.length > maxLength ? "…" : "");
}
