import * as v from "valibot";
import { type Api, Nothing } from "../../util/rpc.ts";
import { ForwardReport } from "./report.ts";

// A forwarder is a background process for the forwards of one command. It needs no connection, and so no daemon.

export const DetachedForward = v.object({
  ...ForwardReport.entries,
  /** Tells it from its forwarder's other forwards. */
  id: v.number(),
  /** Set if a profile's `forwards` asked for it: the entry, as a command's arguments. */
  declared: v.optional(v.string()),
  pid: v.number(),
  log: v.string(),
});
export type DetachedForward = v.InferOutput<typeof DetachedForward>;

export const FORWARDER_API = {
  list: { params: Nothing, result: v.object({ forwards: v.array(DetachedForward) }) },
  /** The process ends with its last forward. */
  stop: { params: v.object({ ids: v.array(v.number()) }), result: Nothing },
} satisfies Api;
