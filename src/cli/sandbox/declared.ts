import { dirname } from "node:path";
import * as v from "valibot";
import { DnsLabel } from "../../shared/protocol/sandbox/fields.ts";
import { type UserError, usageError } from "../../shared/util/errors.ts";
import { formatKeyPath, type KeyPath } from "../../shared/util/yaml/schema-issues.ts";
import { readYamlFile } from "../../shared/util/yaml/yaml-file.ts";
import { expandPlaceholders, parseSetFlags } from "./spec-file.ts";

/** Makes the error for a field below `spec`. `message` continues the sentence that the field's name begins. */
export type FieldErrorFactory = (keys: KeyPath, message: string, hint?: string) => UserError;

/** A sandbox, route group or plugin as a file declares it. */
export interface SpecFile<Spec> {
  name: string;
  spec: Spec;
  fieldError: FieldErrorFactory;
}

/** What `get -o yaml` prints beside the name and spec, here and in Signadot. It is ignored, so that output applies. */
const REPORT_ONLY_KEYS = [
  ...["routingKey", "createdAt", "updatedAt", "expiresAt", "appliedBy", "endpoints", "status", "mine"],
  ...["workloads", "resources", "sandboxes", "namespace"],
];

/** `path` may be `-`, for standard input. `settings` are the values of `--set`. */
export async function readSpecFile<Spec>(
  path: string,
  settings: string[],
  spec: v.GenericSchema<unknown, Spec>,
): Promise<SpecFile<Spec>> {
  const values = parseSetFlags(settings);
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
  const fault: FieldErrorFactory = (keys, message, hint) =>
    file.error(["spec", ...keys], `${formatKeyPath(["spec", ...keys])} ${message}`, hint);
  const parsed = file.parse(v.strictObject({ name: DnsLabel, spec }));
  return { name: parsed.name, spec: parsed.spec as Spec, fieldError: fault };
}

/** The faults of the fields below `path`. */
export function underField(fault: FieldErrorFactory, ...path: KeyPath): FieldErrorFactory {
  return (keys, message, hint) => fault([...path, ...keys], message, hint);
}

/** Throws for the first item whose name an earlier one has. */
export function requireUniqueNames(
  items: { name: string; keys: KeyPath }[],
  fault: FieldErrorFactory,
  hint?: string,
): void {
  const repeat = items.find(({ name }, index) => items.findIndex((each) => each.name === name) < index);
  if (repeat) throw fault(repeat.keys, `repeats "${repeat.name}"`, hint);
}

export function namesWithPaths(items: { name: string }[], ...keys: KeyPath): { name: string; keys: KeyPath }[] {
  return items.map(({ name }, index) => ({ name, keys: [...keys, index, "name"] }));
}
