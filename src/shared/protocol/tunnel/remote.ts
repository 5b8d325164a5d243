import * as v from "valibot";

/** The feature of an agent that dials a route's `remote` itself. An older one would ignore the field. */
export const REMOTE_FEATURE = "remote";

/** An address in the cluster that answers a route in place of the laptop. */
export const RemoteAddress = v.object({
  host: v.pipe(v.string(), v.regex(/^[\w.:-]{1,253}$/)),
  port: v.pipe(v.number(), v.integer(), v.minValue(1), v.maxValue(65535)),
  /** `host` names a pod in the namespace of the route's Service. */
  pod: v.optional(v.boolean(), false),
});
export type RemoteAddress = v.InferOutput<typeof RemoteAddress>;
