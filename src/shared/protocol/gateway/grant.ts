import * as v from "valibot";

/** Some namespaces or clusters, or every one. */
export const Scope = v.union([v.literal("all"), v.array(v.string())]);
export type Scope = v.InferOutput<typeof Scope>;

/** What the token behind a tunnel allows. A tunnel that came by port-forward has none, and may do everything. */
export const Grant = v.object({
  /** Whose it is, for the log: `token ana` or `user ana@example.com`. */
  owner: v.string(),
  namespaces: Scope,
});
export type Grant = v.InferOutput<typeof Grant>;

export function scopeIncludes(scope: Scope, name: string): boolean {
  return scope === "all" || scope.includes(name);
}

export function intersectScopes(a: Scope, b: Scope): Scope {
  return a === "all" ? b : a.filter((name) => scopeIncludes(b, name));
}

export function describeScope(scope: Scope, noun: "namespace" | "cluster"): string {
  if (scope === "all") return `all ${noun}s`;
  return `the ${noun}${scope.length === 1 ? "" : "s"} ${scope.join(", ")}`;
}
