function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** Whether `actual` has all that `wanted` names. It may have more fields: the API server fills in defaults. */
export function holds(actual: unknown, wanted: unknown): boolean {
  if (Array.isArray(wanted)) {
    return Array.isArray(actual) && actual.length === wanted.length && wanted.every((w, i) => holds(actual[i], w));
  }
  if (isRecord(wanted)) return isRecord(actual) && Object.entries(wanted).every(([k, w]) => holds(actual[k], w));
  return (actual ?? null) === wanted;
}

/** `wanted` as a JSON merge patch that also takes away what only `former` had. */
export function replacing(former: object, wanted: object): object {
  const patch = new Map(Object.entries(wanted));
  for (const [key, old] of Object.entries(former)) {
    const next: unknown = patch.get(key);
    // A mapping may have others' keys too, as annotations do.
    const isShared = isRecord(old) && (isRecord(next) || key === "annotations");
    patch.set(key, isShared ? replacing(old, next ?? {}) : (next ?? null));
  }
  return Object.fromEntries(patch);
}

/** The JSON merge patch that takes back `patch`, which was made to `before`. */
export function reverseOf(patch: object, before: object): object {
  const old = new Map(Object.entries(before));
  const reverse = ([key, value]: [string, unknown]): [string, unknown] => {
    const previous: unknown = old.get(key);
    return [key, isRecord(value) && isRecord(previous) ? reverseOf(value, previous) : (previous ?? null)];
  };
  return Object.fromEntries(Object.entries(patch).map(reverse));
}
