import * as v from "valibot";

// What a trace has observed. `start`, `end`, `sent` and `answered` are not clock times. They are positions in the order
// in which the agent saw the events, so that differences between clocks do not matter.

export const ObservedRequest = v.object({
  /** The Service, as `name.namespace`. */
  service: v.string(),
  method: v.string(),
  target: v.string(),
  client: v.string(),
  /** The Services that have the client among their pods. */
  from: v.array(v.string()),
  /** Whether the agent made the connection, as it does on behalf of a laptop. */
  fromAgent: v.boolean(),
  /** Where the request carried the key: the names of headers, or `query`. */
  carriers: v.array(v.string()),
  /** Whether the request carried the trace id, which proves that the trace's request caused it. */
  marked: v.boolean(),
  start: v.number(),
  /** Missing if the request was still open when the trace ended. */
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
  /** When the trace's request was sent. `answered` is when its response ended. */
  sent: v.number(),
  answered: v.number(),
  /** False if the trace missed any request. */
  complete: v.boolean(),
  /** The Services that a mesh diverts. A mesh may not send the agent a request that has neither the key nor the id. */
  meshed: v.optional(v.array(v.string()), () => []),
  /** The Service that the URL names, if it names one that was not watched. */
  entry: v.optional(v.string()),
  status: v.optional(v.number()),
  grpcStatus: v.optional(v.number()),
  /** Why there was no response. */
  failure: v.optional(v.string()),
});
export type TraceEvidence = v.InferOutput<typeof TraceEvidence>;

export const TraceRequest = v.object({
  url: v.string(),
  method: v.string(),
  headers: v.array(v.tuple([v.string(), v.string()])),
  /** The body, in base64. */
  body: v.optional(v.string()),
  http2: v.boolean(),
  timeoutMs: v.number(),
});
export type TraceRequest = v.InferOutput<typeof TraceRequest>;

export type TraceResponse = Pick<TraceEvidence, "status" | "grpcStatus" | "failure">;
