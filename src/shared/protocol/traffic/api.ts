import * as v from "valibot";
import type { Api } from "../../util/rpc.ts";
import { LocalAddress } from "../daemon/local-address.ts";
import { AGENT_API, DivertResult } from "../tunnel/messages.ts";
import { RecordingEntry } from "./recording/format.ts";
import { TapReport } from "./taps.ts";
import { TraceEvidence, TraceRequest } from "./trace.ts";

export const AddTapRequest = v.object({
  ...v.omit(AGENT_API.tap.params, ["id", "to", "headsOnly"]).entries,
  to: v.optional(LocalAddress),
  recording: v.optional(
    v.object({
      /** An absolute path. Left out: no bodies are fetched and nothing is written. */
      folder: v.optional(v.string()),
      clean: v.boolean(),
      keepCredentials: v.boolean(),
      mask: v.array(v.string()),
    }),
  ),
});
export type AddTapRequest = v.InferOutput<typeof AddTapRequest>;

export const TapStatus = v.object({
  ...TapReport.entries,
  key: v.string(),
  /** Whether something accepts connections at `to`. */
  listening: v.optional(v.boolean()),
  /** Why this machine last dropped a mirror's copy. */
  lastDrop: v.optional(v.string()),
  folder: v.optional(v.string()),
});
export type TapStatus = v.InferOutput<typeof TapStatus>;

export const AddTapResult = v.object({ tap: TapStatus, diverted: v.array(DivertResult) });
export type AddTapResult = v.InferOutput<typeof AddTapResult>;

export const TapEvents = v.object({
  entries: v.array(RecordingEntry),
  /** Entries that were recorded and are not listed here, because the command fell behind. */
  unlisted: v.number(),
  notices: v.array(v.string()),
  /** Of a recording, so far. `cut` counts requests of which a body is incomplete. */
  totals: v.object({ recorded: v.number(), cut: v.number(), dropped: v.number() }),
  /** This is the last news. `why` is missing if its own command ended the tap. */
  ended: v.optional(v.object({ why: v.optional(v.string()) })),
});
export type TapEvents = v.InferOutput<typeof TapEvents>;

const ById = v.object({ id: v.string() });

export const TAP_API = {
  /** A tap that stays until it is removed. */
  tap: { params: AddTapRequest, result: AddTapResult },
  /** A tap that ends when its caller goes. */
  runTap: { params: AddTapRequest, result: AddTapResult },
  /** Answers as soon as there is any about the caller's `runTap`. */
  tapNews: { params: ById, result: TapEvents },
  /** Answers once what was recorded is on disk, and Services are restored. Unknown ids are ignored. */
  untap: {
    params: v.object({ ids: v.array(v.string()) }),
    result: v.object({ taps: v.array(TapStatus), warnings: v.array(v.string()) }),
  },
  /** Sends the request of a trace whose tap stands. */
  trace: { params: v.object({ ...ById.entries, request: TraceRequest }), result: TraceEvidence },
} satisfies Api;
