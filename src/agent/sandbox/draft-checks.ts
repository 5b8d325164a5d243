import { type Cluster, unlessForbidden } from "../../shared/kube/cluster.ts";
import { matchesSelector } from "../../shared/kube/labels.ts";
import { type LabelSelector, PODS, type Pod } from "../../shared/kube/objects.ts";
import type { SandboxDraft } from "../../shared/protocol/sandbox/calls.ts";
import { FORK_OF_LABEL } from "../../shared/protocol/sandbox/names.ts";
import { shapeOf, type WorkloadShape } from "../../shared/protocol/sandbox/record.ts";
import { describeWorkload, type WorkloadRef, workloadsOf } from "../../shared/protocol/sandbox/spec.ts";
import { roleOf } from "../../shared/resources/intercept/managed-objects.ts";
import {
  NETWORK_POLICIES,
  type NetworkPolicy,
  policiesEscapedByCopy,
} from "../../shared/resources/intercept/network-policies.ts";
import { UserError } from "../../shared/util/errors.ts";
import { suggest } from "../../shared/util/suggest.ts";
import { servicesSelecting } from "./route-plan.ts";
import type { SandboxDependencies } from "./routing.ts";

type Labels = Record<string, string>;

/** Labels that tell one of a workload's pods, or one of its revisions, from another. */
const PER_POD_LABELS =
  /^(pod-template-hash|rollouts-pod-template-hash|controller-revision-hash|pod-template-generation|statefulset\.kubernetes\.io\/pod-name|apps\.kubernetes\.io\/pod-index)$/;

/** The draft's shapes, and those that it lacks. The agent may not read workloads, so it goes by their pods. */
export async function completeShapes(
  cluster: Cluster,
  { spec, shapes }: SandboxDraft,
): Promise<Record<string, WorkloadShape>> {
  const found = workloadsOf(spec).map(async ({ name, of }) => [
    name,
    Object.hasOwn(shapes, name) ? shapes[name] : await shapeFromPods(cluster, of),
  ]);
  return Object.fromEntries(await Promise.all(found));
}

/** Throws if a fork would get unkeyed requests, or slip out of a NetworkPolicy. Resolves to warnings. */
export async function checkForks(
  { context: setting, diversions }: SandboxDependencies,
  { spec, shapes, force }: SandboxDraft,
  forkLabels: Record<string, Labels>,
): Promise<string[]> {
  const warnings: string[] = [];
  for (const { name, of } of workloadsOf(spec).filter(({ type }) => type === "fork")) {
    const [original = {}, fork = {}] = [shapes[name]?.labels, forkLabels[name]];
    const [[service] = []] = servicesSelecting(fork, diversions.cache.services(of.namespace));
    if (service) {
      throw new UserError(`The Service ${service.metadata.name} would send unkeyed requests to the fork ${name}.`, {
        hint: "Take the labels that it selects by out of the fork's patch.",
      });
    }
    const policies = (await unlessForbidden(setting.cluster.list(NETWORK_POLICIES, { namespace: of.namespace }))) ?? [];
    const loses = (selector: LabelSelector): boolean =>
      matchesSelector(selector, original) && !matchesSelector(selector, fork);
    const remedy = `Give pods labelled ${FORK_OF_LABEL}=${fork[FORK_OF_LABEL]} a policy of their own`;
    const [escaped] = policiesEscapedByCopy(policies, original, fork);
    if (escaped) {
      const message = `The NetworkPolicy ${escaped.metadata.name} covers ${describeWorkload(of)}, and would not cover its fork.`;
      if (!force) throw new UserError(message, { hint: `${remedy}, or add --force.` });
      warnings.push(message);
    }
    for (const policy of policies) {
      const peers = ingressPodSelectors(policy);
      if (!peers.some(loses) || peers.some((peer) => matchesSelector(peer, fork))) continue;
      warnings.push(
        `The NetworkPolicy ${policy.metadata.name} admits ${of.name} by its labels, so it may turn the fork away.`,
      );
    }
  }
  return warnings;
}

function ingressPodSelectors({ spec }: NetworkPolicy): LabelSelector[] {
  return spec.ingress.flatMap(({ from }) => from.flatMap(({ podSelector }) => podSelector ?? []));
}

async function shapeFromPods(cluster: Cluster, of: WorkloadRef): Promise<WorkloadShape> {
  const pods = (await cluster.list(PODS, { namespace: of.namespace })).filter((pod) => !roleOf(pod));
  const pod = pods.find((each) => workloadName(each, of.kind) === of.name);
  if (!pod) {
    const names = new Set(pods.flatMap((each) => workloadName(each, of.kind) ?? []));
    throw new UserError(`The agent finds no pod of the ${describeWorkload(of)}.`, {
      hint: suggest(of.name, [...names]),
    });
  }
  const labels = Object.entries(pod.metadata.labels).filter(([key]) => !PER_POD_LABELS.test(key));
  return shapeOf(Object.fromEntries(labels), pod.spec);
}

/** A Deployment or Rollout names each of its ReplicaSets after itself and the hash on that one's pods. */
function workloadName({ metadata: { ownerReferences, labels } }: Pod, kind: WorkloadRef["kind"]): string | undefined {
  if (kind !== "Deployment" && !kind.endsWith("Rollout"))
    return ownerReferences.find((each) => each.kind === kind)?.name;
  const suffix = `-${labels[kind === "Deployment" ? "pod-template-hash" : "rollouts-pod-template-hash"]}`;
  const owner = ownerReferences.find((each) => each.kind === "ReplicaSet" && each.name.endsWith(suffix));
  return owner?.name.slice(0, -suffix.length);
}
