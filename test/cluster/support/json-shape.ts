/**
 * Lists every path in a JSON value with its type, such as `$.intercepts[].port: number`. The items of an array share
 * one path, so their order and number do not matter.
 */
export function shapeOf(value: unknown, path = "$"): string[] {
  if (value === null) return [`${path}: null`];
  if (Array.isArray(value)) return [`${path}: array`, ...new Set(value.flatMap((item) => shapeOf(item, `${path}[]`)))];
  if (typeof value !== "object") return [`${path}: ${typeof value}`];
  return [`${path}: object`, ...Object.entries(value).flatMap(([key, item]) => shapeOf(item, `${path}.${key}`))];
}
