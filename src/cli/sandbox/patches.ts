import jsonPatch, { type Operation } from "fast-json-patch";
import type { ForkPatch } from "../../shared/protocol/sandbox/spec.ts";
import { messageOf } from "../../shared/util/errors.ts";
import { parseYaml } from "../../shared/util/yaml/yaml-syntax.ts";
import type { FieldErrorFactory } from "./spec-file.ts";

type Mapping = Record<string, unknown>;

/** The lists of a workload that Kubernetes merges, and the field by which it pairs their items. */
const MERGE_KEYS = new Map([
  ...["containers", "initContainers", "env", "volumes", "imagePullSecrets", "resourceClaims", "schedulingGates"].map(
    (list) => [list, "name"] as const,
  ),
  ["volumeMounts", "mountPath"],
  ["volumeDevices", "devicePath"],
  ["ports", "containerPort"],
  ["hostAliases", "ip"],
  ["topologySpreadConstraints", "topologyKey"],
]);

/** The patch's value as data. */
export function parsePatch({ type, value }: ForkPatch, fault: FieldErrorFactory): unknown {
  let data = value;
  try {
    if (typeof value === "string") data = parseYaml(value, {}).value;
  } catch (error) {
    throw fault(["value"], `is neither YAML nor JSON: ${messageOf(error)}`);
  }
  if (type !== "json" && !isMapping(data)) throw fault(["value"], `must be a mapping, for a ${type} patch`);
  if (type === "json" && !Array.isArray(data)) throw fault(["value"], "must be a list of operations, for a json patch");
  const problem = type === "json" && jsonPatch.validate(data as Operation[]);
  if (problem) throw fault(["value"], `has an invalid operation: ${firstLine(problem)}`);
  return data;
}

/** A patched copy. */
export function applyForkPatch(object: unknown, patch: ForkPatch, fault: FieldErrorFactory): unknown {
  const data = parsePatch(patch, fault);
  try {
    if (patch.type === "json") return jsonPatch.applyPatch(object, data as Operation[], true, false).newDocument;
    return patch.type === "merge" ? merge(object, data) : strategicMerge(object, data);
  } catch (error) {
    throw fault(["value"], `does not apply: ${firstLine(error)}`);
  }
}

/** Pairs the items of containers, variables, volumes and the like by their names. It knows `$patch` and `$retainKeys`. */
export function strategicMerge(target: unknown, patch: unknown, field = ""): unknown {
  const key = MERGE_KEYS.get(field);
  if (Array.isArray(patch) && key) return mergeList(Array.isArray(target) ? target : [], patch, field, key);
  if (!isMapping(patch)) return patch;
  const { $patch: directive, $retainKeys: retained, ...fields } = patch;
  if (directive === "delete") return undefined;
  if (directive !== undefined && directive !== "replace") throw new Error(`"$patch: ${directive}" is unknown`);
  const unknown = Object.keys(fields).find((name) => name.startsWith("$"));
  if (unknown) throw new Error(`the directive ${unknown} is not supported`);
  const merged = mergeFields(directive === "replace" ? {} : target, fields, strategicMerge);
  return Array.isArray(retained)
    ? Object.fromEntries(Object.entries(merged).filter(([name]) => retained.includes(name)))
    : merged;
}

/** The JSON merge patch that leaves exactly `wanted` where `old` was. */
export function exactMergePatch(old: unknown, wanted: unknown): unknown {
  if (!isMapping(old) || !isMapping(wanted)) return wanted ?? null;
  const names = Object.keys({ ...old, ...wanted });
  return Object.fromEntries(names.map((name) => [name, exactMergePatch(old[name], wanted[name])]));
}

function isMapping(value: unknown): value is Mapping {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function merge(target: unknown, patch: unknown): unknown {
  return isMapping(patch) ? mergeFields(target, patch, merge) : patch;
}

function mergeFields(target: unknown, patch: Mapping, inner: typeof strategicMerge): Mapping {
  const fields = new Map(isMapping(target) ? Object.entries(target) : []);
  for (const [name, value] of Object.entries(patch)) {
    const merged = inner(fields.get(name), value, name);
    if (merged === null || merged === undefined) fields.delete(name);
    else fields.set(name, merged);
  }
  return Object.fromEntries(fields);
}

/** New items go last, so that the first container stays the main one. */
function mergeList(target: unknown[], patch: unknown[], field: string, key: string): unknown[] {
  const isReplace = (item: unknown): boolean => isMapping(item) && item.$patch === "replace" && !(key in item);
  const items = patch.some(isReplace) ? [] : [...target];
  for (const item of patch.filter((each) => !isReplace(each))) {
    if (!isMapping(item) || item[key] === undefined) throw new Error(`an item of ${field} lacks its "${key}"`);
    const index = items.findIndex((each) => isMapping(each) && each[key] === item[key]);
    items[index < 0 ? items.length : index] = strategicMerge(items[index], item);
  }
  return items.filter((item) => item !== undefined);
}

function firstLine(error: unknown): string {
  const path = error instanceof jsonPatch.JsonPatchError ? error.operation?.path : undefined;
  return `${messageOf(error).split("\n")[0]}${typeof path === "string" ? ` (${path})` : ""}`;
}
