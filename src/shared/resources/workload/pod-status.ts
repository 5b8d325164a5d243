// Reads a pod's status, and explains in a phrase why the pod is not running.
import * as v from "valibot";
import type { Pod } from "../../kube/objects.ts";
import { oneLine } from "../../util/one-line.ts";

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
/** The container runtime prefixes the cause of a failed pull with text that only repeats the image's name. */
const PULL_PREAMBLE = /^.*failed to (resolve reference|pull and unpack image) "[^"]*": /;

export function newestPod(pods: Pod[]): Pod | undefined {
  const createdAt = ({ metadata }: Pod): string => metadata.creationTimestamp ?? "";
  return pods.toSorted((a, b) => createdAt(a).localeCompare(createdAt(b))).at(-1);
}

/** Returns the statuses of the init containers, then of the main containers, which is the order in which they start. */
export function containerStatuses({ status }: Pod): ContainerStatus[] {
  return [...v.parse(Statuses, status.initContainerStatuses), ...v.parse(Statuses, status.containerStatuses)];
}

/** Returns Kubernetes' explanation if the container's image cannot be pulled, and otherwise undefined. */
export function pullFailure({ state: { waiting } }: ContainerStatus): string | undefined {
  if (!waiting || !IMAGE_REASONS.test(waiting.reason)) return undefined;
  return waiting.message.replace(PULL_PREAMBLE, "") || waiting.reason;
}

export interface PodProblem {
  /** A phrase that can follow a colon. */
  text: string;
  /** Whether the problem is permanent, so that there is no point in waiting longer. */
  isFinal: boolean;
}

const FINAL_REASONS = ["InvalidImageName", "ErrImageNeverPull"];
const CRASHES_TO_GIVE_UP = 3;
const MAX_EXCERPT_LENGTH = 300;

/** Explains what keeps a pod from running. Returns undefined if the pod is healthy or merely slow to start. */
export function podProblem(pod: Pod): PodProblem | undefined {
  const unscheduled = pod.status.conditions.find(({ type, status }) => type === "PodScheduled" && status === "False");
  if (unscheduled) return { text: `no node takes its pod: ${excerpt(unscheduled.message ?? "")}`, isFinal: false };
  const [problem] = containerStatuses(pod).flatMap((each) => containerProblem(each) ?? []);
  if (problem || pod.status.phase !== "Failed") return problem;
  return { text: `its pod failed: ${excerpt(String(pod.status.message ?? ""))}`, isFinal: false };
}

/**
 * Shortens a message from Kubernetes to one line without a final full stop, so that a sentence of ours can quote it.
 */
export function excerpt(message: string): string {
  return oneLine(message, MAX_EXCERPT_LENGTH) || "no reason was given";
}

function containerProblem(status: ContainerStatus): PodProblem | undefined {
  const { name, image, state, lastState, restartCount } = status;
  const { waiting } = state;
  const pullError = pullFailure(status);
  if (pullError) {
    const isFinal = FINAL_REASONS.includes(waiting?.reason ?? "");
    return { text: `the image ${image} cannot be pulled: ${excerpt(pullError)}`, isFinal };
  }
  const ended = state.terminated?.exitCode ? state.terminated : waiting && lastState.terminated;
  if (ended) {
    const lines = ended.message.split("\n").filter((line) => line.trim());
    const lastLine = lines.findLast((line) => /error|fatal|panic/i.test(line)) ?? lines.at(-1) ?? ended.reason;
    const text = `the container ${name} ended with status ${ended.exitCode}: ${excerpt(lastLine)}`;
    return { text, isFinal: restartCount >= CRASHES_TO_GIVE_UP };
  }
  if (!waiting?.reason.endsWith("Error")) return undefined;
  return { text: `the container ${name} cannot start: ${excerpt(waiting.message)}`, isFinal: false };
}
