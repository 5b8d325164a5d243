// JSON merge patches (RFC 7386), which is the format that `Cluster.patch` sends.
/**
 * Applies a JSON merge patch, and changes neither argument. A null in the patch deletes the key, and an array replaces
 * the old value whole. Keys are collected in a Map, so `__proto__` is a key like any other.
 */
export function mergePatch(target: unknown, patch: unknown): unknown {
  if (!isJsonObject(patch)) return patch;
  const merged = new Map(Object.entries(isJsonObject(target) ? target : {}));
  for (const [key, value] of Object.entries(patch)) {
    if (value === null) merged.delete(key);
    else merged.set(key, mergePatch(merged.get(key), value));
  }
  return Object.fromEntries(merged);
}

/** Builds the JSON merge patch that turns `old` into exactly `wanted`. It deletes every key that `wanted` lacks. */
export function exactMergePatch(old: unknown, wanted: unknown): unknown {
  if (!isJsonObject(old) || !isJsonObject(wanted)) return wanted ?? null;
  const names = Object.keys({ ...old, ...wanted });
  return Object.fromEntries(names.map((name) => [name, exactMergePatch(old[name], wanted[name])]));
}

/** Whether the value is a JSON object, as opposed to an array, null or a scalar. */
export function isJsonObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}
