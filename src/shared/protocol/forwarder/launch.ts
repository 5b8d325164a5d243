import * as v from "valibot";
import { Credential, KubeTarget } from "../../kube/target.ts";
import type { Api } from "../../util/rpc.ts";
import { DetachedForward } from "./api.ts";
import { ForwardOrder } from "./order.ts";

/** It holds secrets, so it travels over a pipe and never as arguments. */
export const ForwarderLaunch = v.object({
  target: KubeTarget,
  credential: v.optional(Credential),
  stateDir: v.string(),
  orders: v.array(v.object({ ...ForwardOrder.entries, declared: v.optional(v.string()) })),
});
export type ForwarderLaunch = v.InferOutput<typeof ForwarderLaunch>;

const Failure = v.object({ message: v.string(), hint: v.optional(v.string()), declared: v.optional(v.string()) });

export const Launched = v.object({ forwards: v.array(DetachedForward), failures: v.array(Failure) });
export type Launched = v.InferOutput<typeof Launched>;

export const FORWARDER_LAUNCH_API = {
  /** Answers once each forward listens or has failed. If none listens, or the caller goes first, the process ends. */
  start: { params: ForwarderLaunch, result: Launched },
} satisfies Api;
