import { stripVTControlCharacters } from "node:util";

/** Another program's words, fit for one line of a terminal and without a final full stop. */
export function oneLine(text: string, longest = 1000): string {
  const line = stripVTControlCharacters(text.slice(0, longest)).replace(/[\p{Cc}\s]+/gu, " ");
  return line.trim().replace(/\.$/, "") + (text.length > longest ? "…" : "");
}
