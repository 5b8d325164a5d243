// The calls with which the CLI asks the daemon to add, follow and remove taps.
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
      /** An absolute path. Without it, no bodies are fetched and nothing is written. */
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
  /** Why the daemon last dropped a mirrored request. */
  lastDrop: v.optional(v.string()),
  folder: v.optional(v.string()),
});
export type TapStatus = v.InferOutput<typeof TapStatus>;

export const AddTapResult = v.object({ tap: TapStatus, diverted: v.array(DivertResult) });
export type AddTapResult = v.InferOutput<typeof AddTapResult>;

export const TapEvents = v.object({
  entries: v.array(RecordingEntry),
  /** How many entries were recorded but are missing from `entries`, because the command read too slowly. */
  unlisted: v.number(),
  notices: v.array(v.string()),
  /** The recording's totals so far. `cut` counts the requests that have a truncated body. */
  totals: v.object({ recorded: v.number(), cut: v.number(), dropped: v.number() }),
  /** Set once the tap has ended, and no more events follow. `why` is missing if the tap's own command ended it. */
  ended: v.optional(v.object({ why: v.optional(v.string()) })),
});
export type TapEvents = v.InferOutput<typeof TapEvents>;

const ById = v.object({ id: v.string() });

export const TAP_API = {
  /** Adds a tap that stays until it is removed. */
  tap: { params: AddTapRequest, result: AddTapResult },
  /** Adds a tap that ends when the calling command disconnects. */
  runTap: { params: AddTapRequest, result: AddTapResult },
  /** Waits until a tap that the caller added with `runTap` has new events, and returns them. */
  tapNews: { params: ById, result: TapEvents },
  /** Removes taps, and returns once recordings are on disk and Services are restored. Unknown ids are ignored. */
  untap: {
    params: v.object({ ids: v.array(v.string()) }),
    result: v.object({ taps: v.array(TapStatus), warnings: v.array(v.string()) }),
  },
  /** Sends a trace's request. The caller must first have added the trace's tap with `runTap`. */
  trace: { params: v.object({ ...ById.entries, request: TraceRequest }), result: TraceEvidence },
} satisfies Api;
