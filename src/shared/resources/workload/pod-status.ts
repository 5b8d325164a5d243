import type { Pod } from "../../kube/objects.ts";
import { oneLine } from "../../util/one-line.ts";
import { type ContainerStatus, containerStatuses, pullFailure } from "./pod-state.ts";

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
