// The agent's decision on whether a preview link may be used. A relay receives it as the reply on a `preview` stream.

import type { Duplex } from "node:stream";
import * as v from "valibot";
import { RoutingKey } from "../../net/routing/rule.ts";
import type { LinkToken } from "../../protocol/preview/link-token.ts";

export const LinkAdmission = v.object({
  key: RoutingKey,
  /** The origin at which browsers open the link. */
  origin: v.pipe(v.string(), v.regex(/^https?:\/\/[\w.:[\]-]+$/)),
  /** The hosts, with or without a port, that the app may use for itself in a redirect. */
  hosts: v.array(v.string()),
});
export type LinkAdmission = v.InferOutput<typeof LinkAdmission>;

export const LinkDenial = v.object({
  /** A DenialReason. It is typed as a string because a newer agent may send a reason that is unknown here. */
  reason: v.string(),
  /** The developer, sandbox or Service that the reason refers to. */
  subject: v.optional(v.string()),
  at: v.optional(v.string()),
});
export type LinkDenial = v.InferOutput<typeof LinkDenial>;

export const LinkVerdict = v.union([v.object({ denial: LinkDenial }), v.object({ admission: LinkAdmission })]);
export type LinkVerdict = v.InferOutput<typeof LinkVerdict>;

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

export function denied(reason: DenialReason, subject?: string, at?: string): { denial: LinkDenial } {
  return { denial: { reason, subject, at } };
}

export type LinkConnection = { denial: LinkDenial } | { admission: LinkAdmission; stream: Duplex };

/** Looks up links for a gateway: in the exposed agent itself, or in the agents that are registered with a relay. */
export interface LinkSource {
  /** Admits a link that has not ended, even if its app cannot be reached at the moment. */
  check(token: LinkToken): Promise<LinkVerdict>;
  /** Opens a stream to the link's Service. The agent closes the stream when the link ends. */
  connect(token: LinkToken): Promise<LinkConnection>;
}
