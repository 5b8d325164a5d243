import * as v from "valibot";

/** A list of namespaces or clusters, or all of them. */
export const Scope = v.union([v.literal("all"), v.array(v.string())]);
export type Scope = v.InferOutput<typeof Scope>;

/** What a tunnel's token allows. A tunnel that was opened by port-forward has no grant, and is not restricted. */
export const Grant = v.object({
  /** The token's owner, for the log: `token ana` or `user ana@example.com`. */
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
