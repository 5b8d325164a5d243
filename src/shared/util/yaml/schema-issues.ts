// Turns the issues that valibot finds in a user's file into coerced values or into messages that a person can act on.
import type * as v from "valibot";
import { suggest } from "../suggest.ts";

export type KeyPath = readonly (string | number)[];
type Issue = v.BaseIssue<unknown>;

interface Explanation {
  keys: KeyPath;
  message: string;
  hint?: string | undefined;
}

/** The fields of a valibot schema that lead to nested schemas, or that list its choices. */
interface SchemaShape {
  type: string;
  wrapped?: SchemaShape;
  entries?: Record<string, SchemaShape>;
  item?: SchemaShape;
  value?: SchemaShape;
  options?: unknown[];
  /** Returns the schema of a value that can have several forms. */
  getter?(input: unknown): SchemaShape;
}

const KINDS: Record<string, string> = {
  string: "text",
  number: "a number",
  boolean: "true or false",
  array: "a list",
  object: "a mapping of keys to values",
  strict_object: "a mapping of keys to values",
  loose_object: "a mapping of keys to values",
  record: "a mapping of keys to values",
};

const BOOLEANS = new Map([
  ...["true", "yes", "on"].map((word) => [word, true] as const),
  ...["false", "no", "off"].map((word) => [word, false] as const),
]);

export function keysOf(issue: Issue): KeyPath {
  return (issue.path ?? []).map(({ key }) => (typeof key === "number" ? key : String(key)));
}

export function isUnknownKey(issue: Issue): boolean {
  return issue.type === "strict_object" && issue.expected === "never";
}

/**
 * Fixes the value in place and returns true if its meaning is clear. That covers a key without a value, a quoted
 * number, a number in place of a name, and a choice in the wrong case. `source` returns the value as it was typed.
 */
export function coerceValue(issue: Issue, schema: SchemaShape, source: () => string | undefined): boolean {
  const step = issue.path?.at(-1);
  if (issue.kind !== "schema" || step?.origin !== "value") return false;
  const holder = step.input as Record<string, unknown>;
  const key = String(step.key);
  // If a schema has already transformed the value, the issue is not about what the file says, so leave it.
  if (holder[key] !== issue.input) return false;
  if (issue.input === null && step.type === "object") {
    const shape = shapeAt(schema, keysOf(issue).slice(0, -1));
    if (shape?.entries) return delete holder[key];
  }
  const meant = coercedValue(issue, schema, source);
  if (meant !== undefined) holder[key] = meant;
  return meant !== undefined;
}

function coercedValue(issue: Issue, schema: SchemaShape, source: () => string | undefined): unknown {
  const { type, input } = issue;
  if (input === null) return /object|record/.test(type) ? {} : undefined;
  if (type === "string") return /^(number|boolean)$/.test(typeof input) ? (source() ?? String(input)) : undefined;
  if (typeof input !== "string") return undefined;
  if (type === "number") return /^\s*\d{1,15}\s*$/.test(input) ? Number(input) : undefined;
  if (type === "boolean") return BOOLEANS.get(input.toLowerCase());
  if (type === "picklist")
    return choicesAt(schema, keysOf(issue)).find((choice) => normalizeChoice(choice) === normalizeChoice(input));
  return undefined;
}

/** Describes an issue for the user. It quotes a value only if that is a choice, since any other might be a secret. */
export function explainIssue(issue: Issue, schema: SchemaShape): Explanation {
  const keys = keysOf(issue);
  const [parent, key] = [keys.slice(0, -1), String(keys.at(-1))];
  if (isUnknownKey(issue)) {
    const where = parent.length > 0 ? ` in ${formatKeyPath(parent)}` : "";
    const known = Object.keys(shapeAt(schema, parent)?.entries ?? {});
    return { keys, message: `unknown key "${key}"${where}`, hint: suggest(key, known) };
  }
  if (issue.kind !== "schema") return { keys, message: `${formatKeyPath(keys)} ${issue.message}` };
  if (issue.input === undefined) return { keys, message: `${formatKeyPath(parent)} needs the key "${key}"` };
  if (issue.type === "picklist") {
    const hint = suggest(String(issue.input), choicesAt(schema, keys));
    return { keys, message: `${formatKeyPath(keys)} cannot be ${issue.received}`, hint };
  }
  const kind = KINDS[issue.type];
  const lacksSpace = /object|record/.test(issue.type) && typeof issue.input === "string" && /:\S/.test(issue.input);
  return {
    keys,
    message: `${formatKeyPath(keys)} ${kind ? `must be ${kind}` : issue.message}`,
    hint: lacksSpace ? "Put a space after each key's colon." : undefined,
  };
}

/** Finds a list where a mapping is expected. valibot would accept it as a mapping with the keys 0, 1 and so on. */
export function listForMapping(schema: SchemaShape, value: unknown, keys: KeyPath = []): Explanation | undefined {
  const shape = shapeAt(schema, keys);
  if (typeof value !== "object" || value === null || !(shape?.entries ?? shape?.value ?? shape?.item)) return undefined;
  if (Array.isArray(value) && value.length > 0 && !shape?.item) {
    return { keys, message: `${formatKeyPath(keys)} must be ${KINDS.record}, not a list` };
  }
  for (const [key, child] of Array.isArray(value) ? value.entries() : Object.entries(value)) {
    const found = listForMapping(schema, child, [...keys, key]);
    if (found) return found;
  }
  return undefined;
}

function shapeAt(schema: SchemaShape | undefined, keys: KeyPath): SchemaShape | undefined {
  if (schema?.wrapped) return shapeAt(schema.wrapped, keys);
  const [key, ...rest] = keys;
  if (schema?.getter) return shapeAt(schema.getter(typeof key === "number" ? [] : {}), keys);
  return key === undefined ? schema : shapeAt(schema?.entries?.[key] ?? schema?.item ?? schema?.value, rest);
}

function choicesAt(schema: SchemaShape, keys: KeyPath): string[] {
  return shapeAt(schema, keys)?.options?.filter((option) => typeof option === "string") ?? [];
}

export function formatKeyPath(keys: KeyPath): string {
  const name = keys.map((key) => (typeof key === "number" ? `[${key}]` : `.${key}`)).join("");
  return name.replace(/^\./, "") || "the file";
}

function normalizeChoice(word: string): string {
  return word.toLowerCase().replace(/[\s_-]/g, "");
}
