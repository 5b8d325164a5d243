import type { Duplex } from "node:stream";
import * as v from "valibot";
import { RoutingKey } from "../../net/routing/rule.ts";
import type { LinkToken } from "../../protocol/preview/link-token.ts";

// What an agent tells a gate about a link. To a relay it is the reply on a `preview` stream.

export const Admission = v.object({
  key: RoutingKey,
  /** The link's own, as browsers have it. */
  origin: v.pipe(v.string(), v.regex(/^https?:\/\/[\w.:[\]-]+$/)),
  /** What the app may call itself in a redirect: each a host name, or a host with a port. */
  hosts: v.array(v.string()),
});
export type Admission = v.InferOutput<typeof Admission>;

export const Denial = v.object({
  /** A Reason, or one that only a newer agent has. */
  reason: v.string(),
  /** Who or what it is about: a developer, a sandbox or a Service. */
  subject: v.optional(v.string()),
  at: v.optional(v.string()),
});
export type Denial = v.InferOutput<typeof Denial>;

export const Verdict = v.union([v.object({ denial: Denial }), v.object({ admission: Admission })]);
export type Verdict = v.InferOutput<typeof Verdict>;

/** Why a link will not work again. */
export type LinkEndReason = "expired" | "revoked" | "sandbox-deleted" | "routegroup-deleted" | "endpoint-removed";

export type DenialReason =
  | LinkEndReason
  | "laptop-away"
  | "not-ready"
  | "cluster-away"
  | "unreachable"
  | "busy"
  | "unknown"
  | "no-link"
  | "too-many-guesses"
  | "unsupported";

export function denied(reason: DenialReason, subject?: string, at?: string): { denial: Denial } {
  return { denial: { reason, subject, at } };
}

export type LinkConnection = { denial: Denial } | { admission: Admission; stream: Duplex };

/** Where a gate asks about links: the agent that it is part of, or those that are registered with it. */
export interface LinkSource {
  /** Admits a link that has not ended, whether or not its app can be reached at present. */
  check(token: LinkToken): Promise<Verdict>;
  /** A stream to the link's one endpoint. The agent cuts it when the link ends. */
  connect(token: LinkToken): Promise<LinkConnection>;
}
