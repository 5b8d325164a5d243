// Explains why the agent has no ready pod, from objects that have already been read.
import { AGENT_NAME } from "../../kube/agent-constants.ts";
import type { Pod, Workload } from "../../kube/objects.ts";
import { oneLine } from "../../util/one-line.ts";
import type { KubeEvent } from "../kinds.ts";
import { type ContainerStatus, containerStatuses, newestPod, pullFailure } from "../workload/pod-status.ts";
import { AGENT_CONTAINER, installedSettings, isFromCurrentTemplate } from "./deployment.ts";

/** Why the agent has no ready pod. */
export interface AgentProblem {
  /** `starting` is the one kind that should pass by itself. */
  kind: "starting" | "scaled" | "admission" | "quota" | "scheduling" | "image" | "crash";
  text: string;
  hint?: string;
}

const MAX_QUOTED = 400;
const IMAGE_HINT = "Name an image with Node 20.19 or later and `sh` that the cluster can run: `agent install --image`.";

/** Finds the newest pod of the Deployment's current template that has not failed and is not being deleted. */
export function currentAgentPod(deployment: Workload | undefined, pods: Pod[]): Pod | undefined {
  const live = pods.filter(({ metadata, status }) => !metadata.deletionTimestamp && status.phase !== "Failed");
  return newestPod(live.filter((pod) => !deployment || isFromCurrentTemplate(pod, deployment)));
}

/** Explains why the agent's current pod is missing or not ready. `events` may be those of the whole namespace. */
export function diagnoseAgent(deployment: Workload | undefined, pods: Pod[], events: KubeEvent[]): AgentProblem {
  const pod = currentAgentPod(deployment, pods);
  if (!pod) return missingPodProblem(deployment, pods);
  const own = events.filter(({ involvedObject }) => involvedObject.uid === pod.metadata.uid);
  const failing = containerStatuses(pod).flatMap((each) => containerProblem(each, pod) ?? []);
  return schedulingProblem(pod, own) ?? failing[0] ?? stillStarting(pod, own);
}

function missingPodProblem(deployment: Workload | undefined, pods: Pod[]): AgentProblem {
  if (deployment?.spec.replicas === 0) {
    const text = `The Deployment ${AGENT_NAME} is scaled to zero.`;
    return { kind: "scaled", text, hint: "Run `devtunnel agent install`." };
  }
  const seen = deployment && deployment.status.observedGeneration >= deployment.metadata.generation;
  const failure = deployment?.status.conditions.find((c) => c.type === "ReplicaFailure" && c.status === "True");
  if (seen && failure) {
    const reason = quote(failure.message?.replace(/^pods "[^"]*" is forbidden: /, ""));
    if (/\b(exceeded|failed) quota\b/.test(reason)) {
      const text = `A quota leaves no room for the agent's pod: ${reason}`;
      return { kind: "quota", text, hint: "Free some of the quota, or ask an admin to raise it." };
    }
    const hint = "Ask an admin to allow it, or adapt and apply the output of `devtunnel agent manifest`.";
    return { kind: "admission", text: `The cluster refuses the agent's pod: ${reason}`, hint };
  }
  const failed = newestPod(
    pods.filter((pod) => pod.status.phase === "Failed" && deployment && isFromCurrentTemplate(pod, deployment)),
  );
  if (failed) return { kind: "scheduling", text: `The node rejected the agent's pod: ${quote(failed.status.message)}` };
  return { kind: "starting", text: "The agent's pod has not been created yet." };
}

function schedulingProblem(pod: Pod, events: KubeEvent[]): AgentProblem | undefined {
  const unscheduled = pod.status.conditions.find(({ type, status }) => type === "PodScheduled" && status === "False");
  if (!unscheduled) return undefined;
  // The cluster autoscaler and Karpenter emit these events when they are adding a node.
  if (events.some(({ reason }) => reason === "TriggeredScaleUp" || reason === "Nominated")) {
    return { kind: "starting", text: "The cluster is adding a node for the agent's pod." };
  }
  const text = `No node takes the agent's pod: ${quote(unscheduled.message ?? unscheduled.reason)}`;
  return { kind: "scheduling", text, hint: "Make room, or adapt and apply the output of `devtunnel agent manifest`." };
}

function containerProblem(status: ContainerStatus, pod: Pod): AgentProblem | undefined {
  const { name, image, state, lastState } = status;
  const isAgent = name === AGENT_CONTAINER;
  const who = isAgent ? "The agent" : `The container ${name} in the agent's pod`;
  const { waiting } = state;
  const pullError = pullFailure(status);
  if (pullError) {
    const named = isAgent ? installedSettings(pod, pod.metadata.namespace).image : image;
    const text = `The cluster cannot pull the image ${named}: ${quote(pullError)}`;
    return { kind: "image", text, ...(isAgent && { hint: IMAGE_HINT }) };
  }
  const ended = state.terminated ?? (waiting && lastState.terminated);
  if (ended && ended.exitCode !== 0) {
    const why = causeIn(ended.message) ?? ended.reason;
    const text = `${who} keeps ending with status ${ended.exitCode}: ${quote(why)}`;
    const cannotRun = ended.reason === "StartError" || ended.exitCode === 126 || ended.exitCode === 127;
    return { kind: "crash", text, ...(isAgent && cannotRun && { hint: IMAGE_HINT }) };
  }
  if (waiting?.reason.endsWith("Error"))
    return { kind: "crash", text: `${who} cannot start: ${quote(waiting.message)}` };
  return undefined;
}

function stillStarting(pod: Pod, events: KubeEvent[]): AgentProblem {
  const warning = events.findLast(({ type }) => type === "Warning");
  const state = pod.status.phase === "Running" ? "is running, but not ready yet" : "is starting";
  return { kind: "starting", text: `The agent's pod ${state}${warning ? `: ${quote(warning.message)}` : "."}` };
}

/** Picks the line of a container's termination message that most likely names the cause. */
function causeIn(log: string): string | undefined {
  const lines = log.split("\n").filter((line) => line.trim() && !line.startsWith("The agent ended with status"));
  return lines.findLast((line) => /^\w*Error\b/.test(line)) ?? lines.at(-1);
}

/** Formats a message from the cluster as the end of a sentence: on one line, and shortened if it is long. */
function quote(message: unknown): string {
  const line = (typeof message === "string" && oneLine(message)) || "no reason was given";
  return line.length > MAX_QUOTED ? `${line.slice(0, MAX_QUOTED)}…` : `${line}.`;
}
