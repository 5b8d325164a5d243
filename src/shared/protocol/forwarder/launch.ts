import * as v from "valibot";
import { KubeCredential, KubeTarget } from "../../kube/config/target.ts";
import type { Api } from "../../util/rpc.ts";
import { DetachedForward } from "./api.ts";
import { ForwardSpec } from "./forward-spec.ts";

/** What a new forwarder should do. It contains credentials, so it is sent over a pipe and never as arguments. */
export const ForwarderLaunch = v.object({
  target: KubeTarget,
  credential: v.optional(KubeCredential),
  stateDir: v.string(),
  orders: v.array(v.object({ ...ForwardSpec.entries, declared: v.optional(v.string()) })),
});
export type ForwarderLaunch = v.InferOutput<typeof ForwarderLaunch>;

const Failure = v.object({ message: v.string(), hint: v.optional(v.string()), declared: v.optional(v.string()) });

export const ForwarderLaunchResult = v.object({ forwards: v.array(DetachedForward), failures: v.array(Failure) });
export type ForwarderLaunchResult = v.InferOutput<typeof ForwarderLaunchResult>;

export const FORWARDER_LAUNCH_API = {
  /**
   * Responds once each forward listens or has failed. The process exits if all failed, or if the caller hangs up first.
   */
  start: { params: ForwarderLaunch, result: ForwarderLaunchResult },
} satisfies Api;
