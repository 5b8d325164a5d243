// Reads the YAML file of a sandbox, route group or plugin, and fills in its placeholders: `@{name}` for a value from
// `--set`, and `@{embed: path}` for the contents of a file.
import { createReadStream } from "node:fs";
import { dirname, resolve } from "node:path";
import { buffer } from "node:stream/consumers";
import * as v from "valibot";
import { DnsLabel } from "../../shared/protocol/sandbox/fields.ts";
import { codeOf, messageOf, UserError, usageError } from "../../shared/util/errors.ts";
import { readTextFile } from "../../shared/util/files/text-file.ts";
import { nearest } from "../../shared/util/suggest.ts";
import { quoted } from "../../shared/util/text.ts";
import { formatKeyPath, type KeyPath } from "../../shared/util/yaml/schema-issues.ts";
import { readYamlFile } from "../../shared/util/yaml/yaml-file.ts";
import { parseYaml } from "../../shared/util/yaml/yaml-syntax.ts";

/**
 * Makes an error that points at a field's line in the file. `keys` is the field's path below `spec`. `message` is
 * printed after the field's name, as in "is empty".
 */
export type FieldErrorFactory = (keys: KeyPath, message: string, hint?: string) => UserError;

/** The parsed file of a sandbox, route group or plugin. */
export interface SpecFile<Spec> {
  name: string;
  spec: Spec;
  fieldError: FieldErrorFactory;
}

/**
 * The keys that `get -o yaml` prints beside `name` and `spec`, in devtunnel and in Signadot. They are ignored, so that
 * such output can be applied again.
 */
const REPORT_ONLY_KEYS = [
  ...["routingKey", "createdAt", "updatedAt", "expiresAt", "appliedBy", "endpoints", "status", "mine"],
  ...["workloads", "resources", "sandboxes", "namespace"],
];

/** Reads and validates a spec file. `path` may be `-` for standard input. `setFlags` are the values of `--set`. */
export async function readSpecFile<Spec>(
  path: string,
  setFlags: string[],
  spec: v.GenericSchema<unknown, Spec>,
): Promise<SpecFile<Spec>> {
  const values = parseSetFlags(setFlags);
  const template = await readYamlFile(path === "-" ? "/dev/stdin" : path);
  if (!template) throw usageError(`The file ${path} does not exist.`);
  const folder = path === "-" ? "." : dirname(path);
  const data = await expandPlaceholders(template.parse(v.unknown()), {
    values,
    folder,
    error: template.error.bind(template),
  });
  const isReport = typeof data === "object" && data !== null && "spec" in data && "createdAt" in data;
  const declared = isReport
    ? Object.fromEntries(Object.entries(data).filter(([key]) => !REPORT_ONLY_KEYS.includes(key)))
    : data;
  const file = template.withValue(declared);
  const fieldError: FieldErrorFactory = (keys, message, hint) =>
    file.error(["spec", ...keys], `${formatKeyPath(["spec", ...keys])} ${message}`, hint);
  const parsed = file.parse(v.strictObject({ name: DnsLabel, spec }));
  return { name: parsed.name, spec: parsed.spec as Spec, fieldError };
}

/** Returns an error factory whose paths are relative to the field at `path`. */
export function underField(fieldError: FieldErrorFactory, ...path: KeyPath): FieldErrorFactory {
  return (keys, message, hint) => fieldError([...path, ...keys], message, hint);
}

/** Throws for the first item that repeats the name of an earlier one. */
export function requireUniqueNames(
  items: { name: string; keys: KeyPath }[],
  fieldError: FieldErrorFactory,
  hint?: string,
): void {
  const repeat = items.find(({ name }, index) => items.findIndex((each) => each.name === name) < index);
  if (repeat) throw fieldError(repeat.keys, `repeats "${repeat.name}"`, hint);
}

export function namesWithPaths(items: { name: string }[], ...keys: KeyPath): { name: string; keys: KeyPath }[] {
  return items.map(({ name }, index) => ({ name, keys: [...keys, index, "name"] }));
}

interface TemplateContext {
  values: ReadonlyMap<string, string>;
  /** The folder that the paths in `@{embed: path}` are relative to. */
  folder: string;
  error(keys: KeyPath, message: string, hint?: string): UserError;
}

const NAME = "[A-Za-z_][\\w.-]*";
const PLACEHOLDER = new RegExp(`@\\{\\s*(${NAME})\\s*(?:\\[(\\w*)\\])?\\s*(?::([^}]*))?\\}`, "g");
const MAX_EMBEDDED_BYTES = 1 << 20;
const MAX_EXPANDED_BYTES = 4 << 20;

/** Parses each `--set NAME=VALUE`. If a name is repeated, the last value wins. */
function parseSetFlags(setFlags: string[]): Map<string, string> {
  const pairs = setFlags.map((flag): [string, string] => {
    const [, name, value = ""] = new RegExp(`^(${NAME})=(.*)$`, "s").exec(flag) ?? [];
    if (name === undefined) throw usageError(`--set ${quoted(flag)} is not NAME=VALUE.`);
    return [name, value];
  });
  return new Map(pairs);
}

/** Replaces the placeholders in every string of the parsed data. The inserted text is not searched for placeholders. */
async function expandPlaceholders(data: unknown, template: TemplateContext): Promise<unknown> {
  let bytes = 0;

  async function visit(value: unknown, keys: KeyPath): Promise<unknown> {
    if (typeof value === "string") return expandText(value, keys);
    if (typeof value !== "object" || value === null) return value;
    const entries: [string, unknown][] = [];
    for (const [key, item] of Object.entries(value)) {
      entries.push([key, await visit(item, [...keys, Array.isArray(value) ? Number(key) : key])]);
    }
    return Array.isArray(value) ? entries.map(([, item]) => item) : Object.fromEntries(entries);
  }

  async function expandText(text: string, keys: KeyPath): Promise<unknown> {
    const fail = (why: string, hint?: string): UserError => template.error(keys, `${formatKeyPath(keys)} ${why}`, hint);
    let [result, from] = ["", 0];
    for (const { 0: whole, 1: name = "", 2: encoding = "raw", 3: path, index } of text.matchAll(PLACEHOLDER)) {
      if (!["raw", "yaml", "binary"].includes(encoding)) throw fail(`has ${whole}`, "Use [yaml], [binary] or [raw].");
      if (encoding !== "raw" && text.trim() !== whole) throw fail(`must hold nothing but ${whole}`);
      if (path !== undefined && name !== "embed") throw fail(`has ${whole}`, "Only embed takes a path.");
      const content = await (path === undefined ? variable(name, fail) : embedded(path.trim(), encoding, fail));
      bytes += content.length;
      if (bytes > MAX_EXPANDED_BYTES) throw fail(`makes the file larger than ${MAX_EXPANDED_BYTES >> 20} MiB`);
      if (encoding === "binary") return Buffer.from(content).toString("base64");
      if (encoding === "yaml")
        return parseYamlValue(content.toString(), keys, (why) => fail(`gets invalid YAML from ${whole}: ${why}`));
      result += text.slice(from, index) + content;
      from = index + whole.length;
    }
    return result + text.slice(from);
  }

  function variable(name: string, fail: (why: string, hint?: string) => UserError): string {
    const value = template.values.get(name);
    if (value !== undefined) return value;
    const guess = nearest(name, [...template.values.keys()]);
    throw fail(`uses @{${name}}, which is not set`, `Add --set ${name}=VALUE${guess ? `; you set "${guess}"` : ""}.`);
  }

  async function embedded(path: string, encoding: string, fail: (why: string) => UserError): Promise<string | Buffer> {
    const file = resolve(template.folder, path);
    const reading = encoding === "binary" ? readBytes(file) : readTextFile(file, MAX_EMBEDDED_BYTES);
    const content = await reading.catch((error: unknown) => {
      if (codeOf(error) !== "ENOENT") throw fail(`cannot embed ${path}: ${messageOf(error).replace(/\.$/, "")}`);
    });
    if (content === undefined) throw fail(`embeds ${file}, which does not exist`);
    return content;
  }

  return visit(data, []);
}

async function readBytes(file: string): Promise<Buffer> {
  const bytes = await buffer(createReadStream(file, { end: MAX_EMBEDDED_BYTES }));
  if (bytes.length > MAX_EMBEDDED_BYTES) throw new UserError(`it is larger than ${MAX_EMBEDDED_BYTES >> 20} MiB`);
  return bytes;
}

/**
 * Parses the value of a `[yaml]` placeholder. Outside a patch, a number or boolean is kept as text, because the schema
 * converts it where a number or boolean is expected.
 */
function parseYamlValue(text: string, keys: KeyPath, fail: (why: string) => UserError): unknown {
  try {
    const { value } = parseYaml(text, {});
    return /^(number|boolean)$/.test(typeof value) && !keys.includes("patch") ? text.trim() : value;
  } catch (error) {
    throw fail(messageOf(error));
  }
}
