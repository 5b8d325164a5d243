import * as v from "valibot";
import { RouteRule } from "../../net/routing/rule.ts";
import { ClientId, DisplayText, KubeName } from "../tunnel/fields.ts";

// A tap watches requests or gets the first try at them, and leaves the routes as they are. Taps have calls of their
// own, so that an agent which lacks them can never take one for an intercept.

export const TAPS_FEATURE = "taps";

export const MAX_TAPPED_SERVICES = 100;

export const TapKind = v.picklist(["mirror", "override", "record", "trace"]);
export type TapKind = v.InferOutput<typeof TapKind>;

export const TapRequest = v.object({
  /** Chosen by the laptop, and the same after a reconnect. A trace's is also the trace id that it looks for. */
  id: ClientId,
  kind: TapKind,
  rule: RouteRule,
  /** Without a port, a mirror or an override takes the only HTTP port, and the others take each. */
  services: v.pipe(
    v.array(v.object({ namespace: KubeName, service: KubeName, port: v.optional(DisplayText) })),
    v.maxLength(MAX_TAPPED_SERVICES),
  ),
  /** Its keys stand in for the rule's. Without `services`, the tap is on whichever ports it has routes. */
  sandbox: v.optional(v.object({ name: DisplayText, workload: v.optional(DisplayText), port: v.optional(v.number()) })),
  /** Where the laptop sends it, for people to read. */
  to: v.optional(DisplayText),
  /** An override's answer counts unless it has one of these HTTP statuses or gRPC codes. */
  exceptStatus: v.optional(v.pipe(v.array(v.number()), v.maxLength(600))),
  /** A recording that wants no bodies. */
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
  /** As for a route. */
  state: v.string(),
  reason: v.optional(v.string()),
  since: v.string(),
  /** Requests that it wanted. */
  matched: v.number(),
  /** Those of which no whole copy was made. */
  dropped: v.number(),
  /** What became of an override's tries. */
  tries: v.optional(v.object({ answered: v.number(), declined: v.number(), failed: v.number(), tooLarge: v.number() })),
});
export type TapReport = v.InferOutput<typeof TapReport>;
