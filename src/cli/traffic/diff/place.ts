/** A member's name, or an item's index. */
export type JsonPathStep = string | number;

/** Where two answers differ. A body as a whole has the empty path. */
export type DiffLocation =
  { part: "status" } | { part: "header" | "trailer"; name: string } | { part: "body"; path: JsonPathStep[] };

export interface ResponseDifference {
  location: DiffLocation;
  change: "changed" | "added" | "removed";
  /** As text, and shortened. JSON values are as they were written. */
  recorded?: string | undefined;
  replayed?: string | undefined;
}

const BARE_NAME = /^[\w-]+$/;

/** As `--ignore` takes it. With `anyIndex`, it names the same field of every item. */
export function formatDiffLocation(place: DiffLocation, { anyIndex = false } = {}): string {
  if (place.part === "status") return "status";
  if (place.part !== "body") return `${place.part}:${place.name}`;
  const stepText = (step: JsonPathStep): string => {
    if (typeof step === "number") return `[${anyIndex ? "*" : step}]`;
    return BARE_NAME.test(step) ? `.${step}` : `[${JSON.stringify(step)}]`;
  };
  return `$${place.path.map(stepText).join("")}`;
}

export function changeOf(recorded: unknown, replayed: unknown): ResponseDifference["change"] {
  if (recorded === undefined) return "added";
  return replayed === undefined ? "removed" : "changed";
}
