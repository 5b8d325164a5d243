import * as v from "valibot";
import { RouteRule } from "../../net/routing/rule.ts";
import { ClientId, DisplayText, KubeName } from "../tunnel/fields.ts";

// This folder holds the messages and stored formats of taps, and this file those between the daemon and the agent. A
// tap watches requests (mirror, record, trace) or tries them on a local server first (override), and leaves the routes
// as they are. Taps have their own calls, so that an older agent can never mistake one for an intercept.

export const TAPS_FEATURE = "taps";

export const MAX_TAPPED_SERVICES = 100;

export const TapKind = v.picklist(["mirror", "override", "record", "trace"]);
export type TapKind = v.InferOutput<typeof TapKind>;

export const TapRequest = v.object({
  /** The laptop chooses the id, and keeps it across a reconnect. A trace also uses it as its W3C trace id. */
  id: ClientId,
  kind: TapKind,
  rule: RouteRule,
  /** Without a port, a mirror or an override uses the Service's only HTTP port, and the other kinds use all of them. */
  services: v.pipe(
    v.array(v.object({ namespace: KubeName, service: KubeName, port: v.optional(DisplayText) })),
    v.maxLength(MAX_TAPPED_SERVICES),
  ),
  /**
   * The sandbox's keys replace the rule's key. Without `services`, the tap is on every port that the sandbox routes.
   */
  sandbox: v.optional(v.object({ name: DisplayText, workload: v.optional(DisplayText), port: v.optional(v.number()) })),
  /** The local address that the laptop sends the requests to. It is only displayed. */
  to: v.optional(DisplayText),
  /** An override's response is used unless it has one of these HTTP statuses or gRPC codes. */
  exceptStatus: v.optional(v.pipe(v.array(v.number()), v.maxLength(600))),
  /** Whether a recording leaves out the bodies. */
  headsOnly: v.optional(v.boolean()),
});
export type TapRequest = v.InferOutput<typeof TapRequest>;

export const TapReport = v.object({
  id: v.string(),
  kind: v.string(),
  ports: v.array(v.object({ namespace: v.string(), service: v.string(), port: v.number() })),
  sandbox: v.optional(v.string()),
  workload: v.optional(v.string()),
  rule: RouteRule,
  to: v.optional(v.string()),
  exceptStatus: v.optional(v.array(v.number())),
  owner: v.string(),
  mine: v.boolean(),
  /** The same states as a route has. */
  state: v.string(),
  reason: v.optional(v.string()),
  since: v.string(),
  /** How many requests matched the tap. */
  matched: v.number(),
  /** How many of the matched requests were not copied in full. */
  dropped: v.number(),
  /** For an override: how many requests had each outcome on the local server. */
  tries: v.optional(v.object({ answered: v.number(), declined: v.number(), failed: v.number(), tooLarge: v.number() })),
});
export type TapReport = v.InferOutput<typeof TapReport>;
