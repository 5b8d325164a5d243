import { type ExactJson, JsonNumber, stringifyExactJson } from "../../../shared/net/content/json.ts";
import { changeOf, type JsonPathStep, type ResponseDifference } from "./place.ts";

const EXCERPT_LENGTH = 100;
const LEAD_LENGTH = 30;

/** Members by name, in any order, and items by their index. */
export function* jsonDifferences(
  recorded?: ExactJson,
  replayed?: ExactJson,
  path: JsonPathStep[] = [],
): Generator<ResponseDifference> {
  if (recorded instanceof Map && replayed instanceof Map) {
    for (const name of new Set([...recorded.keys(), ...replayed.keys()])) {
      yield* jsonDifferences(recorded.get(name), replayed.get(name), [...path, name]);
    }
  } else if (Array.isArray(recorded) && Array.isArray(replayed)) {
    for (let index = 0; index < Math.max(recorded.length, replayed.length); index++) {
      yield* jsonDifferences(recorded[index], replayed[index], [...path, index]);
    }
  } else if (!isSame(recorded, replayed)) {
    const [before, after] = [recorded, replayed].map((value) =>
      value === undefined ? value : stringifyExactJson(value),
    );
    yield { location: { part: "body", path }, change: changeOf(before, after), ...excerpts(before, after) };
  }
}

/** The first line that differs. */
export function textDifference(recorded: string, replayed: string): ResponseDifference {
  const before = recorded.slice(0, firstMismatch(recorded, replayed));
  const [start, number] = [before.lastIndexOf("\n") + 1, before.split("\n").length];
  const lineOf = (text: string): string =>
    JSON.stringify(text.slice(start, text.indexOf("\n", start) + 1 || undefined));
  const lines = excerpts(lineOf(recorded), lineOf(replayed));
  return wholeBodyDifference(`line ${number}: ${lines.recorded}`, `line ${number}: ${lines.replayed}`);
}

export function wholeBodyDifference(recorded: string, replayed: string): ResponseDifference {
  return { location: { part: "body", path: [] }, change: "changed", recorded, replayed };
}

/** Long values are cut around the place where they part, so that the two never look alike. */
export function excerpts(recorded?: string, replayed?: string): Pick<ResponseDifference, "recorded" | "replayed"> {
  const mismatch = firstMismatch(recorded ?? "", replayed ?? "");
  const start = mismatch < EXCERPT_LENGTH - LEAD_LENGTH ? 0 : mismatch - LEAD_LENGTH;
  const end = start + EXCERPT_LENGTH;
  // The copy lets go of the body that a slice would keep alive.
  const cut = (text?: string): string | undefined =>
    text && Buffer.from(`${start > 0 ? "…" : ""}${text.slice(start, end)}${text.length > end ? "…" : ""}`).toString();
  return { recorded: cut(recorded), replayed: cut(replayed) };
}

function isSame(a: ExactJson | undefined, b: ExactJson | undefined): boolean {
  return a instanceof JsonNumber && b instanceof JsonNumber ? a.equals(b) : a === b;
}

function firstMismatch(a: string, b: string): number {
  let at = 0;
  while (at < a.length && a[at] === b[at]) at++;
  return at;
}
