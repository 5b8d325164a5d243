import * as v from "valibot";

// What a trace has seen. Times are places in the one order in which the agent saw things, so no clock comes into it.

export const ObservedRequest = v.object({
  /** `name.namespace`. */
  service: v.string(),
  method: v.string(),
  target: v.string(),
  client: v.string(),
  /** The Services that have the client among their pods. */
  from: v.array(v.string()),
  /** The agent made the connection, as it does for a laptop. */
  fromAgent: v.boolean(),
  /** The headers that held the key, or `query`. */
  carriers: v.array(v.string()),
  /** It held the trace's own id, so it follows from the trace's request for certain. */
  marked: v.boolean(),
  start: v.number(),
  /** Missing if it was still open at the end. */
  end: v.optional(v.number()),
  answer: v.optional(
    v.object({
      status: v.number(),
      ms: v.number(),
      by: v.string(),
      holder: v.optional(v.string()),
      to: v.optional(v.string()),
    }),
  ),
});
export type ObservedRequest = v.InferOutput<typeof ObservedRequest>;

export const TraceEvidence = v.object({
  sightings: v.array(ObservedRequest),
  /** When the trace's request set out, and when its answer was over. */
  sent: v.number(),
  answered: v.number(),
  /** False if any request went by unseen. */
  complete: v.boolean(),
  /** The Services that a mesh diverts. It need not send the agent a request that has neither the key nor the id. */
  meshed: v.optional(v.array(v.string()), () => []),
  /** The Service that the URL names, if it names one that was not watched. */
  entry: v.optional(v.string()),
  status: v.optional(v.number()),
  grpcStatus: v.optional(v.number()),
  /** Why there was no answer. */
  failure: v.optional(v.string()),
});
export type TraceEvidence = v.InferOutput<typeof TraceEvidence>;

export const TraceRequest = v.object({
  url: v.string(),
  method: v.string(),
  headers: v.array(v.tuple([v.string(), v.string()])),
  /** Base64. */
  body: v.optional(v.string()),
  http2: v.boolean(),
  timeoutMs: v.number(),
});
export type TraceRequest = v.InferOutput<typeof TraceRequest>;

export type TraceResponse = Pick<TraceEvidence, "status" | "grpcStatus" | "failure">;
