import { eastAsianWidth } from "get-east-asian-width";

// Text on a grid of terminal cells.

export type Tone = "bold" | "dim" | "green" | "yellow" | "red" | "cyan";

/** Its text may be anything: it is made `visible` where it is laid out. */
export interface Span {
  text: string;
  tone?: Tone | undefined;
}

const ASCII = /^[ -~]*$/;
/** What a terminal acts on or hides, and selectors that change a character's width on some terminals only. */
const HIDDEN = /[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}\p{Variation_Selector}]/gu;
const COMBINING = /[\p{Mn}\p{Me}\u1160-\u11ff]/u;

/** Spells out what is hidden, since whoever inspects a request wants to know that it is there. */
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

/** Exactly `width` cells: padded, or cut with an ellipsis. */
export function fitToWidth(spans: Span[], width: number): Span[] {
  if (width <= 0) return [];
  const [first = [], more] = wrapToWidth(spans, width);
  const [kept = []] = more ? wrapToWidth(first, width - 1) : [first];
  const line = more ? [...kept, { text: "…" }] : kept;
  const used = line.reduce((sum, { text }) => sum + displayWidth(text), 0);
  return used > width ? [{ text: " ".repeat(width) }] : [...line, { text: " ".repeat(width - used) }];
}

/** Rows of at most `width` cells, but for a character that is wider than that. */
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
