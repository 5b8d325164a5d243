// The spec and the stored record of a route group: one routing key for all the sandboxes whose labels it matches.
import * as v from "valibot";
import { RoutingKey } from "../../net/routing/rule.ts";
import { Scope } from "../gateway/grant.ts";
import { Description, DnsLabel, listOf, SandboxEndpoint, Ttl } from "./fields.ts";

/** A condition on a sandbox's labels. Exactly one of the fields is set. */
interface Match {
  label?: { key: string; value: string } | undefined;
  any?: Match[] | undefined;
  all?: Match[] | undefined;
}

const MAX_DEPTH = 8;
const Text = v.pipe(v.string(), v.maxLength(256, "is longer than 256 characters"));

/**
 * Builds the schema one level at a time, not lazily. That limits the nesting, and lets an error list the allowed keys.
 */
function matchSchema(levels: number): v.GenericSchema<unknown, Match> {
  const inner = levels > 1 ? matchSchema(levels - 1) : v.never(`is nested more than ${MAX_DEPTH} deep`);
  const list = v.optional(v.pipe(v.array(inner), v.nonEmpty("is empty")));
  return v.pipe(
    v.strictObject({ label: v.optional(v.strictObject({ key: Text, value: Text })), any: list, all: list }),
    v.check(
      (match) => Object.values(match).filter(Boolean).length === 1,
      'needs exactly one of "label", "any" and "all"',
    ),
  );
}

export const RouteGroupSpec = v.strictObject({
  cluster: v.optional(v.string()),
  description: Description,
  match: matchSchema(MAX_DEPTH),
  endpoints: listOf(SandboxEndpoint),
  ttl: v.optional(Ttl),
});
export type RouteGroupSpec = v.InferOutput<typeof RouteGroupSpec>;

/** A route group is stored in an owner Service, as a sandbox is. See record.ts. */
export const RouteGroupRecord = v.object({
  version: v.literal(1),
  revision: v.number(),
  name: DnsLabel,
  routingKey: RoutingKey,
  createdAt: v.string(),
  updatedAt: v.string(),
  appliedBy: v.string(),
  /** The namespaces of the token that applied the group. The group never selects a sandbox that uses any other. */
  reach: v.optional(Scope, "all"),
  spec: RouteGroupSpec,
});
export type RouteGroupRecord = v.InferOutput<typeof RouteGroupRecord>;

export function groupSelects({ label, any, all = [] }: Match, labels: Record<string, string>): boolean {
  if (label) return Object.hasOwn(labels, label.key) && matchesGlob(label.value, labels[label.key] ?? "");
  return any ? any.some((each) => groupSelects(each, labels)) : all.every((each) => groupSelects(each, labels));
}

/**
 * Matches a pattern in which `*` stands for any text and `?` for one character. It backtracks only to the last `*`, so
 * no pattern takes exponential time.
 */
export function matchesGlob(glob: string, value: string): boolean {
  const [pattern, text] = [[...glob], [...value]];
  let [at, star, resume] = [0, -1, 0];
  for (let read = 0; read < text.length; ) {
    if (pattern[at] === "*") [star, resume] = [at++, read];
    else if (pattern[at] === "?" || pattern[at] === text[read]) [at, read] = [at + 1, read + 1];
    else if (star >= 0) [at, read] = [star + 1, ++resume];
    else return false;
  }
  return pattern.slice(at).every((char) => char === "*");
}
