// A JSON parser that keeps numbers and the order of keys as they were written. JSON.parse rounds numbers, which can
// make two different 64-bit ids look equal, and it reorders keys.

export class JsonNumber {
  readonly text: string;

  constructor(text: string) {
    this.text = text;
  }

  /** Compares by value, so 1.50 equals 15e-1. */
  equals(other: JsonNumber): boolean {
    return this.text === other.text || canonical(this.text) === canonical(other.text);
  }
}

export type ExactJson = null | boolean | string | JsonNumber | ExactJson[] | Map<string, ExactJson>;

const MAX_DEPTH = 200;
const MAX_INDENT = 40;

/** Returns undefined if `text` is not JSON, or is nested deeper than MAX_DEPTH. */
export function parseExactJson(text: string): ExactJson | undefined {
  const bare = text.replace(/^\ufeff/, "");
  try {
    JSON.parse(bare);
    const source = tokens(bare);
    const next = (): string => {
      const token: string = source.next().value;
      return token === "," || token === ":" ? next() : token;
    };
    return build(next(), next, 0);
  } catch {
    return undefined;
  }
}

/** Yields the JSON as indented lines. It changes only white space, so it also works on a truncated document. */
export function* indentJson(text: string): Generator<string> {
  let [line, depth, previous] = ["", 0, ""];
  for (const token of tokens(text)) {
    const [opened, closes] = [previous === "{" || previous === "[", token === "}" || token === "]"];
    if (closes) depth = Math.max(0, depth - 1);
    if (previous === "," || opened !== closes || (depth === 0 && !closes && previous)) {
      yield line;
      line = "  ".repeat(Math.min(depth, MAX_INDENT));
    }
    line += token === ":" ? ": " : token;
    if (token === "{" || token === "[") depth++;
    previous = token;
  }
  yield line;
}

export function stringifyExactJson(value: ExactJson): string {
  if (value instanceof JsonNumber) return value.text;
  if (Array.isArray(value)) return `[${value.map(stringifyExactJson).join(",")}]`;
  if (!(value instanceof Map)) return JSON.stringify(value);
  return `{${[...value].map(([key, item]) => `${JSON.stringify(key)}:${stringifyExactJson(item)}`).join(",")}}`;
}

function* tokens(text: string): Generator<string> {
  const start = /["{}[\],:]|[^\s"{}[\],:]+/g;
  for (let match = start.exec(text); match; match = start.exec(text)) {
    if (match[0] === '"') {
      let at = start.lastIndex;
      while (at < text.length && text[at] !== '"') at += text[at] === "\\" ? 2 : 1;
      start.lastIndex = at + 1;
    }
    yield text.slice(match.index, start.lastIndex);
  }
}

function build(token: string, next: () => string, depth: number): ExactJson {
  if (depth > MAX_DEPTH) throw new RangeError("nested too deeply");
  if (token === "[") {
    const items: ExactJson[] = [];
    for (let item = next(); item !== "]"; item = next()) items.push(build(item, next, depth + 1));
    return items;
  }
  if (token === "{") {
    const members = new Map<string, ExactJson>();
    for (let key = next(); key !== "}"; key = next()) members.set(JSON.parse(key), build(next(), next, depth + 1));
    return members;
  }
  return /^[-\d]/.test(token) ? new JsonNumber(token) : JSON.parse(token);
}

function canonical(number: string): string {
  const [, sign, whole = "", fraction = "", exponent = "0"] = /^(-?)(\d+)(?:\.(\d+))?(?:e(.+))?$/i.exec(number) ?? [];
  const digits = (whole + fraction).replace(/^0+/, "");
  let end = digits.length;
  while (digits[end - 1] === "0") end--;
  if (end === 0) return "0";
  return `${sign}${digits.slice(0, end)}e${BigInt(exponent) + BigInt(digits.length - end - fraction.length)}`;
}
