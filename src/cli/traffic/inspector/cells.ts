import { eastAsianWidth } from "get-east-asian-width";

// Measures, wraps and truncates text by the terminal cells that it takes.

export type Tone = "bold" | "dim" | "green" | "yellow" | "red" | "cyan";

/** A piece of text in one style. It may hold any characters, because `escapeInvisible` is applied during layout. */
export interface Span {
  text: string;
  tone?: Tone | undefined;
}

const ASCII = /^[ -~]*$/;
/** Characters that a terminal acts on or hides, and variation selectors, whose width differs between terminals. */
const HIDDEN = /[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}\p{Variation_Selector}]/gu;
const COMBINING = /[\p{Mn}\p{Me}\u1160-\u11ff]/u;

/** Shows invisible characters as escapes, because someone who inspects a request wants to know that they are there. */
export function escapeInvisible(text: string): string {
  if (ASCII.test(text)) return text;
  return text.replace(HIDDEN, (char) => {
    const code = char.codePointAt(0) ?? 0;
    if (char === "\t") return "  ";
    return code < 0x100 ? `\\x${code.toString(16).padStart(2, "0")}` : `\\u{${code.toString(16)}}`;
  });
}

export function displayWidth(text: string): number {
  if (ASCII.test(text)) return text.length;
  let width = 0;
  for (const char of text) width += cellsOf(char);
  return width;
}

/** Pads the text, or truncates it with an ellipsis, to exactly `width` cells. */
export function fitToWidth(spans: Span[], width: number): Span[] {
  if (width <= 0) return [];
  const [first = [], more] = wrapToWidth(spans, width);
  const [kept = []] = more ? wrapToWidth(first, width - 1) : [first];
  const line = more ? [...kept, { text: "…" }] : kept;
  const used = line.reduce((sum, { text }) => sum + displayWidth(text), 0);
  return used > width ? [{ text: " ".repeat(width) }] : [...line, { text: " ".repeat(width - used) }];
}

/** Wraps the text into rows of at most `width` cells. Only a single character that is wider can exceed that. */
export function* wrapToWidth(spans: Span[], width: number): Generator<Span[]> {
  let row: Span[] = [];
  let used = 0;
  for (const { text: raw, tone } of spans) {
    let text = "";
    for (const char of escapeInvisible(raw)) {
      const cells = cellsOf(char);
      if (used > 0 && used + cells > width) {
        yield [...row, { text, tone }];
        [row, used, text] = [[], 0, ""];
      }
      text += char;
      used += cells;
    }
    row.push({ text, tone });
  }
  yield row;
}

function cellsOf(char: string): number {
  const code = char.codePointAt(0) ?? 0;
  if (code < 0x300) return 1;
  return COMBINING.test(char) ? 0 : eastAsianWidth(code);
}
