// The calls that CLI commands make on a forwarder, the background process that holds the forwards of one command.
import * as v from "valibot";
import { type Api, Nothing } from "../../util/rpc.ts";

/** What `status` shows of a forward. This file imports no Kubernetes code, so that `status` starts quickly. */
export const ForwardReport = v.object({
  /** The target as a user would type it, such as `service/web` or `-l app=web`. */
  target: v.string(),
  context: v.string(),
  namespace: v.string(),
  /** `waiting` means that there is no pod, and `offline` that the cluster is unreachable. Both hold new connections. */
  state: v.picklist(["active", "waiting", "offline"]),
  reason: v.optional(v.string()),
  pod: v.optional(v.string()),
  /** One entry for each local address and port. `remote` is the pod's port. */
  ports: v.array(v.object({ address: v.string(), local: v.number(), remote: v.number() })),
  /** The number of open connections. */
  connections: v.number(),
});
export type ForwardReport = v.InferOutput<typeof ForwardReport>;

export const DetachedForward = v.object({
  ...ForwardReport.entries,
  /** Identifies the forward within its forwarder. */
  id: v.number(),
  /** If the forward comes from a profile's `forwards`, this is that entry, written as a command's arguments. */
  declared: v.optional(v.string()),
  pid: v.number(),
  log: v.string(),
});
export type DetachedForward = v.InferOutput<typeof DetachedForward>;

export const FORWARDER_API = {
  list: { params: Nothing, result: v.object({ forwards: v.array(DetachedForward) }) },
  /** Stops these forwards. The process exits when it has none left. */
  stop: { params: v.object({ ids: v.array(v.number()) }), result: Nothing },
} satisfies Api;
