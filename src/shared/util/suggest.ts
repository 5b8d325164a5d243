import { distance } from "fastest-levenshtein";

const MAX_LISTED = 8;

/** Returns the choice that `typed` is most likely a misspelling of, if any is close enough. */
export function nearest(typed: string, choices: readonly string[]): string | undefined {
  let best: string | undefined;
  let fewestEdits = Math.max(2, Math.floor(typed.length / 3)) + 1;
  for (const choice of choices) {
    const edits = distance(typed.toLowerCase(), choice.toLowerCase());
    if (edits < fewestEdits) [best, fewestEdits] = [choice, edits];
  }
  return best;
}

/** Returns a hint that names the nearest choice, or else lists the first few choices. */
export function suggest(typed: string, choices: readonly string[]): string | undefined {
  const guess = nearest(typed, choices);
  if (guess !== undefined) return `Did you mean "${guess}"?`;
  if (choices.length === 0) return undefined;
  const more = choices.length > MAX_LISTED ? ` and ${choices.length - MAX_LISTED} more` : "";
  return `Choose from: ${choices.slice(0, MAX_LISTED).join(", ")}${more}.`;
}
