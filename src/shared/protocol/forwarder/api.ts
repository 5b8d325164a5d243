import * as v from "valibot";
import { type Api, Nothing } from "../../util/rpc.ts";

/** What `status` shows of a forward. It is apart from the rest so that `status` loads nothing of Kubernetes. */
export const ForwardReport = v.object({
  /** `service/web`, or `-l app=web`. */
  target: v.string(),
  context: v.string(),
  namespace: v.string(),
  /** `waiting` is for a pod, and `offline` for the cluster. New connections are held meanwhile. */
  state: v.picklist(["active", "waiting", "offline"]),
  reason: v.optional(v.string()),
  pod: v.optional(v.string()),
  /** One for each address and port listened on. `remote` is the pod's port. */
  ports: v.array(v.object({ address: v.string(), local: v.number(), remote: v.number() })),
  /** Those that are open. */
  connections: v.number(),
});
export type ForwardReport = v.InferOutput<typeof ForwardReport>;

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
