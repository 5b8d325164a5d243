import * as v from "valibot";
import { RoutingKey } from "../../net/routing/rule.ts";
import type { Api } from "../../util/rpc.ts";
import { DnsLabel } from "../sandbox/fields.ts";

// What a command asks of the agent about preview links, inside the tunnel's call `previews`. Fields are only added.

export const MAX_LINK_LIFETIME_MS = 30 * 86_400_000;

export const LandingPath = v.pipe(v.string(), v.regex(/^\/[!-~]{0,500}$/));

/** The sandbox or route group that a link shows. */
export const LinkSubjectRef = v.object({ type: v.picklist(["sandbox", "routegroup"]), name: DnsLabel });
export type LinkSubjectRef = v.InferOutput<typeof LinkSubjectRef>;

export const LinkReport = v.object({
  id: v.string(),
  /** Missing once the link has ended, and while nothing serves it. */
  url: v.optional(v.string()),
  /** At the exposed agent, where `url` is at a relay. */
  directUrl: v.optional(v.string()),
  /** `active`, or the reason that a visitor is given. */
  state: v.string(),
  /** `intercept`, `sandbox` or `routegroup`. */
  type: v.string(),
  /** Of the sandbox or route group. */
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
  /** Whole sentences: why an endpoint has no link. */
  warnings: v.array(v.string()),
});

export const LinkRequest = v.object({
  /** Left out: the caller's intercepts. */
  subject: v.optional(LinkSubjectRef),
  key: v.optional(RoutingKey),
  /** Where the link enters: a Service, or one of the subject's endpoints. */
  service: v.optional(DnsLabel),
  namespace: v.optional(DnsLabel),
  /** For a Service whose namespace nothing else tells. */
  defaultNamespace: DnsLabel,
  port: v.optional(DnsLabel),
  path: v.optional(LandingPath),
  lifeMs: v.optional(v.pipe(v.number(), v.minValue(1), v.maxValue(MAX_LINK_LIFETIME_MS))),
});
export type LinkRequest = v.InferOutput<typeof LinkRequest>;

export const PREVIEW_API = {
  create: { params: LinkRequest, result: Links },
  /** Each endpoint's newest link. One that has none gets one, unless its last was revoked. */
  endpoints: { params: LinkSubjectRef, result: Links },
  /** By id, until a page is empty. */
  list: { params: v.object({ subject: v.optional(LinkSubjectRef), after: v.optional(v.string(), "") }), result: Links },
  /** Answers with the links that it ended, once their connections are cut. */
  revoke: { params: v.union([v.object({ id: v.string() }), v.object({ subject: LinkSubjectRef })]), result: Links },
} satisfies Api;

type Calls = typeof PREVIEW_API;
export type Links = v.InferOutput<typeof Links>;
export type PreviewCall = <M extends keyof Calls>(
  method: M,
  params: v.InferInput<Calls[M]["params"]>,
) => Promise<Links>;

/** Typed calls over whatever delivers an envelope to the agent. */
export function previewCalls(send: (envelope: { method: string; params: unknown }) => Promise<unknown>): PreviewCall {
  return async (method, params) => v.parse(Links, await send({ method, params }));
}
