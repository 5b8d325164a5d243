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

export interface PodProblem {
  /** A phrase that can follow a colon. */
  text: string;
  /** Waiting cannot mend it. */
  isFinal: boolean;
}

const FINAL_REASONS = ["InvalidImageName", "ErrImageNeverPull"];
const CRASHES_TO_GIVE_UP = 3;
const MAX_EXCERPT_LENGTH = 300;

/** What keeps a pod from running. Nothing, while it only takes its time. */
export function podProblem(pod: Pod): PodProblem | undefined {
  const unplaced = pod.status.conditions.find(({ type, status }) => type === "PodScheduled" && status === "False");
  if (unplaced) return { text: `no node takes its pod: ${excerpt(unplaced.message ?? "")}`, isFinal: false };
  const [problem] = containerStatuses(pod).flatMap((each) => containerProblem(each) ?? []);
  if (problem || pod.status.phase !== "Failed") return problem;
  return { text: `its pod failed: ${excerpt(String(pod.status.message ?? ""))}`, isFinal: false };
}

/** The cluster's words, on one line and without a full stop. */
export function excerpt(words: string): string {
  return oneLine(words, MAX_EXCERPT_LENGTH) || "no reason was given";
}

function containerProblem(status: ContainerStatus): PodProblem | undefined {
  const { name, image, state, lastState, restartCount } = status;
  const { waiting } = state;
  const unpulled = pullFailure(status);
  if (unpulled) {
    const isFinal = FINAL_REASONS.includes(waiting?.reason ?? "");
    return { text: `the image ${image} cannot be pulled: ${excerpt(unpulled)}`, isFinal };
  }
  const ended = state.terminated?.exitCode ? state.terminated : waiting && lastState.terminated;
  if (ended) {
    const lines = ended.message.split("\n").filter((line) => line.trim());
    const said = lines.findLast((line) => /error|fatal|panic/i.test(line)) ?? lines.at(-1) ?? ended.reason;
    const text = `the container ${name} ended with status ${ended.exitCode}: ${excerpt(said)}`;
    return { text, isFinal: restartCount >= CRASHES_TO_GIVE_UP };
  }
  if (!waiting?.reason.endsWith("Error")) return undefined;
  return { text: `the container ${name} cannot start: ${excerpt(waiting.message)}`, isFinal: false };
}
