import type { LabelQuery } from "./cluster.ts";
import type { LabelSelector } from "./objects.ts";

type Labels = Readonly<Record<string, string>>;

/** As in Kubernetes, an empty selector matches everything, and an unknown operator nothing. */
export function matchesSelector(selector: LabelSelector, labels: Labels): boolean {
  return (
    matchesLabelQuery(selector.matchLabels, labels) &&
    selector.matchExpressions.every(({ key, operator, values }) => {
      if (operator === "In") return has(labels, key, values);
      if (operator === "NotIn") return !has(labels, key, values);
      if (operator === "Exists") return has(labels, key, true);
      return operator === "DoesNotExist" && !has(labels, key, true);
    })
  );
}

export function matchesLabelQuery(query: LabelQuery, labels: Labels): boolean {
  return Object.entries(query).every(([key, wanted]) => has(labels, key, wanted));
}

/** Formats a query for the API server's `labelSelector` parameter, or for kubectl's `-l`. */
export function formatLabelQuery(query: LabelQuery): string {
  return Object.entries(query)
    .map(([key, wanted]) => {
      if (wanted === true) return key;
      if (typeof wanted === "string") return `${key}=${wanted}`;
      // The server reads `in ()` as "has the empty value", so "one of no values" is spelt as a contradiction.
      return wanted.length === 0 ? `${key},!${key}` : `${key} in (${wanted.join(",")})`;
    })
    .join(",");
}

function has(labels: Labels, key: string, wanted: LabelQuery[string]): boolean {
  const value = Object.hasOwn(labels, key) ? labels[key] : undefined;
  if (value === undefined) return false;
  return wanted === true || (typeof wanted === "string" ? value === wanted : wanted.includes(value));
}
