import * as v from "valibot";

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
