// Reads the YAML files that users write. It tolerates common slips whose meaning is clear, and its errors name the file
// and the line.
import * as v from "valibot";
import { isAlias, isMap, isNode, isScalar, isSeq, type Node, type Pair, type YAMLMap } from "yaml";
import { type UserError, usageError } from "../errors.ts";
import { readTextFile } from "../files/text-file.ts";
import { coerceValue, explainIssue, isUnknownKey, type KeyPath, keysOf, listForMapping } from "./schema-issues.ts";
import { type ParsedYaml, parseYaml, type SyntaxOptions, YamlSyntaxError } from "./yaml-syntax.ts";

interface YamlFileOptions extends SyntaxOptions {
  maxBytes?: number;
}

const MAX_BYTES = 1 << 20;

/** Resolves to undefined if there is no such file. */
export async function readYamlFile(path: string, options: YamlFileOptions = {}): Promise<YamlFile | undefined> {
  const text = await readTextFile(path, options.maxBytes ?? MAX_BYTES);
  if (text === undefined) return undefined;
  try {
    return new YamlFile(path, parseYaml(text, options));
  } catch (error) {
    throw error instanceof YamlSyntaxError ? errorAt(path, error.line, error.message, error.hint) : error;
  }
}

export class YamlFile {
  readonly path: string;
  readonly #yaml: ParsedYaml;
  readonly #pairs = new Map<YAMLMap, Map<unknown, Pair>>();

  constructor(path: string, yaml: ParsedYaml) {
    this.path = path;
    this.#yaml = yaml;
  }

  /**
   * Validates the file. An empty file counts as `{}`, and values whose meaning is clear are coerced to the right type.
   */
  parse<S extends v.GenericSchema>(schema: S): v.InferOutput<S> {
    const value = structuredClone(this.#yaml.value) ?? {};
    const list = listForMapping(schema, value);
    if (list) throw this.error(list.keys, list.message);
    // Coercing one value can reveal another issue, because a value's checks run only once its type is right.
    for (;;) {
      const result = v.safeParse(schema, value);
      if (result.success) return result.output;
      const coerced = result.issues.filter((issue) => coerceValue(issue, schema, () => this.#sourceAt(keysOf(issue))));
      if (coerced.length > 0) continue;
      // A misspelt key is often the cause of the other issues.
      const issue = result.issues.find(isUnknownKey) ?? result.issues[0];
      const { keys, message, hint } = explainIssue(issue, schema);
      throw this.error(keys, message, hint);
    }
  }

  /**
   * Returns this file with other data in the same layout, such as a template after its variables have been filled in.
   */
  withValue(value: unknown): YamlFile {
    return new YamlFile(this.path, { ...this.#yaml, value });
  }

  /** Makes a usage error that names this file and the line of `keys`, or of the nearest parent key that exists. */
  error(keys: KeyPath, message: string, hint?: string): UserError {
    const { label } = this.#find(keys);
    return errorAt(this.path, label ? this.#yaml.lineOf(label) : 1, message, hint);
  }

  #sourceAt(keys: KeyPath): string | undefined {
    const { node } = this.#find(keys);
    return isScalar(node) ? node.source : undefined;
  }

  /** `label` is the last key or list item that was found on the way to `node`. */
  #find(keys: KeyPath): { node: unknown; label: Node | undefined } {
    const { document } = this.#yaml;
    let node: unknown = document.contents;
    let label: Node | undefined;
    for (const key of keys) {
      const pair = isMap(node) ? this.#pairsOf(node).get(key) : undefined;
      node = isSeq(node) ? node.items[Number(key)] : pair?.value;
      label = [pair?.key, node].find(isNode) ?? label;
      if (isAlias(node)) node = node.resolve(document);
    }
    return { node, label };
  }

  #pairsOf(map: YAMLMap): Map<unknown, Pair> {
    const pairs =
      this.#pairs.get(map) ?? new Map(map.items.map((pair) => [isScalar(pair.key) && pair.key.value, pair]));
    this.#pairs.set(map, pairs);
    return pairs;
  }
}

function errorAt(path: string, line: number, message: string, hint: string | undefined): UserError {
  return usageError(`${path}:${line}: ${printable(message)}.`, hint && printable(hint));
}

function printable(text: string): string {
  return text.slice(0, 400).replace(/\p{Cc}/gu, "?");
}
