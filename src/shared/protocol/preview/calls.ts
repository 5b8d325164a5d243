// This folder defines preview links: their tokens, their stored form, and in this file the calls that manage them. The
// CLI sends those inside the tunnel's `previews` call. For compatibility, fields may be added but never removed.

import * as v from "valibot";
import { RoutingKey } from "../../net/routing/rule.ts";
import type { Api } from "../../util/rpc.ts";
import { DnsLabel } from "../sandbox/fields.ts";

export const MAX_LINK_LIFETIME_MS = 30 * 86_400_000;

export const LandingPath = v.pipe(v.string(), v.regex(/^\/[!-~]{0,500}$/));

/** The sandbox or route group that a link shows. */
export const LinkSubjectRef = v.object({ type: v.picklist(["sandbox", "routegroup"]), name: DnsLabel });
export type LinkSubjectRef = v.InferOutput<typeof LinkSubjectRef>;

export const LinkReport = v.object({
  id: v.string(),
  /** This is missing once the link has ended, and while no gateway serves it. */
  url: v.optional(v.string()),
  /** The link's URL at the exposed agent. It is set only if `url` is at a relay. */
  directUrl: v.optional(v.string()),
  /** `active`, or the reason that a visitor is given. */
  state: v.string(),
  /** `intercept`, `sandbox` or `routegroup`. */
  type: v.string(),
  /** The name of the sandbox or route group. */
  name: v.optional(v.string()),
  endpoint: v.optional(v.string()),
  service: v.string(),
  namespace: v.string(),
  port: v.number(),
  key: v.string(),
  createdBy: v.string(),
  createdAt: v.string(),
  expiresAt: v.string(),
});
export type LinkReport = v.InferOutput<typeof LinkReport>;

const Links = v.object({
  links: v.array(LinkReport),
  /** Sentences that explain why an endpoint has no link. */
  warnings: v.array(v.string()),
});

export const LinkRequest = v.object({
  /** The sandbox or route group to preview. Without it, the link previews the caller's intercepts. */
  subject: v.optional(LinkSubjectRef),
  key: v.optional(RoutingKey),
  /** The Service that the link leads to, or the name of one of the subject's endpoints. */
  service: v.optional(DnsLabel),
  namespace: v.optional(DnsLabel),
  /** The Service's namespace, if nothing else in the request determines it. */
  defaultNamespace: DnsLabel,
  port: v.optional(DnsLabel),
  path: v.optional(LandingPath),
  lifeMs: v.optional(v.pipe(v.number(), v.minValue(1), v.maxValue(MAX_LINK_LIFETIME_MS))),
});
export type LinkRequest = v.InferOutput<typeof LinkRequest>;

export const PREVIEW_API = {
  create: { params: LinkRequest, result: Links },
  /**
   * Returns each endpoint's newest link. An endpoint that has none gets a new one, unless its last link was revoked.
   */
  endpoints: { params: LinkSubjectRef, result: Links },
  /** Returns one page of links, sorted by id. The caller passes the last id as `after`, until a page is empty. */
  list: { params: v.object({ subject: v.optional(LinkSubjectRef), after: v.optional(v.string(), "") }), result: Links },
  /** Returns the links that it revoked, once their connections have been closed. */
  revoke: { params: v.union([v.object({ id: v.string() }), v.object({ subject: LinkSubjectRef })]), result: Links },
} satisfies Api;

type Calls = typeof PREVIEW_API;
export type Links = v.InferOutput<typeof Links>;
export type PreviewCall = <M extends keyof Calls>(
  method: M,
  params: v.InferInput<Calls[M]["params"]>,
) => Promise<Links>;

/** Returns a typed client for PREVIEW_API. `send` delivers one call to the agent. */
export function previewCalls(send: (envelope: { method: string; params: unknown }) => Promise<unknown>): PreviewCall {
  return async (method, params) => v.parse(Links, await send({ method, params }));
}
