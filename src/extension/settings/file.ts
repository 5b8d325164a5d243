import { evaluate, type Location, parse, type ValueNode } from "@humanwhocodes/momoa";
import * as v from "valibot";
import { messageOf, type UserError, usageError } from "../../shared/util/errors.ts";
import { explainIssue, isUnknownKey, type KeyPath, listForMapping } from "../../shared/util/yaml/schema-issues.ts";
import { SETTINGS_VERSION, Settings } from "./schema.ts";

export const MAX_SETTINGS_BYTES = 1 << 20;

/** Parses a team's settings file, for the CLI and for the popup. Comments and trailing commas are allowed. */
export function parseSettings(text: string, fileName: string): Settings {
  const root = parseJson(text, fileName);
  const failure = (keys: KeyPath, message: string, hint?: string): UserError =>
    usageError(`${fileName}:${lineOf(root, keys)}: ${message.slice(0, 300)}.`, hint);
  if (root.type !== "Object") throw failure([], 'the file must be an object, such as { "version": 1 }');
  refuseRepeatedKeys(root, fileName);

  const value = evaluate(root) as Record<string, unknown>;
  if (typeof value.version === "number" && value.version > SETTINGS_VERSION) {
    throw failure(["version"], `these settings are of version ${value.version}`, "Upgrade devtunnel to read them.");
  }
  const list = listForMapping(Settings, value);
  if (list) throw failure(list.keys, list.message);
  const result = v.safeParse(Settings, value);
  if (result.success) return result.output;
  // Report an unknown key first, because a misspelt key is often the cause of the other issues.
  const { keys, message, hint } = explainIssue(result.issues.find(isUnknownKey) ?? result.issues[0], Settings);
  throw failure(keys, message, hint);
}

function parseJson(text: string, fileName: string): ValueNode {
  if (!text.trim()) throw usageError(`${fileName} is empty.`);
  try {
    return parse(text, { mode: "jsonc", allowTrailingCommas: true }).body;
  } catch (error) {
    if (error instanceof RangeError) throw usageError(`${fileName} is nested too deeply.`);
    const { line = 1 } = error as Partial<Location>;
    const cause = messageOf(error).replace(/( found)?\.? \(\d+:\d+\)$/, "");
    const hint = syntaxHint(text.split("\n")[line - 1] ?? "");
    throw usageError(`${fileName}:${line}: this is not JSON (${cause}).`, hint);
  }
}

function syntaxHint(line: string): string | undefined {
  if (line.includes("\uFFFD")) return "Save the file as UTF-8.";
  const hasLoneBackslash = /\\[^"/bfnrtu]/.test(line.replaceAll("\\\\", ""));
  return hasLoneBackslash ? "In JSON a backslash is written twice, as in \\\\.js." : undefined;
}

function childrenOf(node: ValueNode): [key: unknown, child: ValueNode][] {
  if (node.type === "Array") return node.elements.map(({ value }, index) => [index, value]);
  return node.type === "Object" ? node.members.map(({ name, value }) => [evaluate(name), value]) : [];
}

function refuseRepeatedKeys(node: ValueNode, fileName: string): void {
  const seen = new Set<unknown>();
  for (const [key, child] of childrenOf(node)) {
    if (seen.has(key)) throw usageError(`${fileName}:${child.loc.start.line}: the key "${key}" is there twice.`);
    seen.add(key);
    refuseRepeatedKeys(child, fileName);
  }
}

/**
 * Returns the line of the value at a key path. If the path does not exist, returns that of its deepest existing parent.
 */
function lineOf(node: ValueNode, [first, ...rest]: KeyPath): number {
  const child = childrenOf(node).find(([key]) => key === first)?.[1];
  return child ? lineOf(child, rest) : node.loc.start.line;
}
