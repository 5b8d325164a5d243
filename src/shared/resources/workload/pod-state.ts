import * as v from "valibot";
import type { Pod } from "../../kube/objects.ts";

const Text = v.optional(v.string(), "");
const State = v.optional(v.object({ reason: Text, message: Text, exitCode: v.optional(v.number()) }));
const States = v.optional(v.object({ waiting: State, terminated: State }), {});
const ContainerStatus = v.object({
  name: v.string(),
  image: Text,
  restartCount: v.optional(v.number(), 0),
  state: States,
  lastState: States,
});
export type ContainerStatus = v.InferOutput<typeof ContainerStatus>;
const Statuses = v.nullish(v.array(ContainerStatus), () => []);

const IMAGE_REASONS = /^(ErrImage|ImagePullBackOff|ImageInspectError|InvalidImageName|RegistryUnavailable)/;
/** The runtime wraps the cause in layers that each name the image again. */
const PULL_PREAMBLE = /^.*failed to (resolve reference|pull and unpack image) "[^"]*": /;

export function newestPod(pods: Pod[]): Pod | undefined {
  const born = ({ metadata }: Pod): string => metadata.creationTimestamp ?? "";
  return pods.toSorted((a, b) => born(a).localeCompare(born(b))).at(-1);
}

/** In the order in which the containers start. */
export function containerStatuses({ status }: Pod): ContainerStatus[] {
  return [...v.parse(Statuses, status.initContainerStatuses), ...v.parse(Statuses, status.containerStatuses)];
}

/** Why the container's image cannot be pulled, in the cluster's words, if it cannot. */
export function pullFailure({ state: { waiting } }: ContainerStatus): string | undefined {
  if (!waiting || !IMAGE_REASONS.test(waiting.reason)) return undefined;
  return waiting.message.replace(PULL_PREAMBLE, "") || waiting.reason;
}
