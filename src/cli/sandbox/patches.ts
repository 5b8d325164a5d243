// Applies the patches that users write for forks and plugins. The three types are those of `kubectl patch`.
import jsonPatch, { type Operation } from "fast-json-patch";
import { isJsonObject, mergePatch } from "../../shared/kube/merge-patch.ts";
import type { ForkPatch } from "../../shared/protocol/sandbox/spec.ts";
import { messageOf } from "../../shared/util/errors.ts";
import { parseYaml } from "../../shared/util/yaml/yaml-syntax.ts";
import type { FieldErrorFactory } from "./spec-file.ts";

type Mapping = Record<string, unknown>;

/**
 * The lists in a workload that a strategic merge patch merges item by item, each with the field that identifies an
 * item.
 */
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

/** Returns the patch as data, parsing it if it is a string. Throws if it does not fit the patch's type. */
export function parsePatch({ type, value }: ForkPatch, fieldError: FieldErrorFactory): unknown {
  let data = value;
  try {
    if (typeof value === "string") data = parseYaml(value, {}).value;
  } catch (error) {
    throw fieldError(["value"], `is neither YAML nor JSON: ${messageOf(error)}`);
  }
  if (type !== "json" && !isJsonObject(data)) throw fieldError(["value"], `must be a mapping, for a ${type} patch`);
  if (type === "json" && !Array.isArray(data))
    throw fieldError(["value"], "must be a list of operations, for a json patch");
  const problem = type === "json" && jsonPatch.validate(data as Operation[]);
  if (problem) throw fieldError(["value"], `has an invalid operation: ${firstLine(problem)}`);
  return data;
}

/** Returns a patched copy of `object`. */
export function applyForkPatch(object: unknown, patch: ForkPatch, fieldError: FieldErrorFactory): unknown {
  const data = parsePatch(patch, fieldError);
  try {
    if (patch.type === "json") return jsonPatch.applyPatch(object, data as Operation[], true, false).newDocument;
    return patch.type === "merge" ? mergePatch(object, data) : strategicMerge(object, data);
  } catch (error) {
    throw fieldError(["value"], `does not apply: ${firstLine(error)}`);
  }
}

/**
 * Applies a strategic merge patch. Unlike a JSON merge patch, it merges the lists in MERGE_KEYS instead of replacing
 * them. Of Kubernetes' directives, it supports `$patch` and `$retainKeys`.
 */
export function strategicMerge(target: unknown, patch: unknown, field = ""): unknown {
  const key = MERGE_KEYS.get(field);
  if (Array.isArray(patch) && key) return mergeList(Array.isArray(target) ? target : [], patch, field, key);
  if (!isJsonObject(patch)) return patch;
  const { $patch: directive, $retainKeys: retained, ...fields } = patch;
  if (directive === "delete") return undefined;
  if (directive !== undefined && directive !== "replace") throw new Error(`"$patch: ${directive}" is unknown`);
  const unknown = Object.keys(fields).find((name) => name.startsWith("$"));
  if (unknown) throw new Error(`the directive ${unknown} is not supported`);
  const merged = mergeFields(directive === "replace" ? {} : target, fields);
  return Array.isArray(retained)
    ? Object.fromEntries(Object.entries(merged).filter(([name]) => retained.includes(name)))
    : merged;
}

function mergeFields(target: unknown, patch: Mapping): Mapping {
  const fields = new Map(isJsonObject(target) ? Object.entries(target) : []);
  for (const [name, value] of Object.entries(patch)) {
    const merged = strategicMerge(fields.get(name), value, name);
    if (merged === null || merged === undefined) fields.delete(name);
    else fields.set(name, merged);
  }
  return Object.fromEntries(fields);
}

/** Merges two lists by `key`. New items are appended, so that the first container remains the main one. */
function mergeList(target: unknown[], patch: unknown[], field: string, key: string): unknown[] {
  const isReplace = (item: unknown): boolean => isJsonObject(item) && item.$patch === "replace" && !(key in item);
  const items = patch.some(isReplace) ? [] : [...target];
  for (const item of patch.filter((each) => !isReplace(each))) {
    if (!isJsonObject(item) || item[key] === undefined) throw new Error(`an item of ${field} lacks its "${key}"`);
    const index = items.findIndex((each) => isJsonObject(each) && each[key] === item[key]);
    items[index < 0 ? items.length : index] = strategicMerge(items[index], item);
  }
  return items.filter((item) => item !== undefined);
}

function firstLine(error: unknown): string {
  const path = error instanceof jsonPatch.JsonPatchError ? error.operation?.path : undefined;
  return `${messageOf(error).split("\n")[0]}${typeof path === "string" ? ` (${path})` : ""}`;
}
