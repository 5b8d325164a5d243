// What the agent adds to and checks in a draft, which is the sandbox that an apply proposes, before the apply begins.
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
import { servicesSelecting } from "../intercept/selecting-services.ts";
import type { SandboxDependencies } from "./routing.ts";

type Labels = Record<string, string>;

/** The labels that controllers add to tell a workload's pods, or its revisions, apart. They are not in its template. */
const PER_POD_LABELS =
  /^(pod-template-hash|rollouts-pod-template-hash|controller-revision-hash|pod-template-generation|statefulset\.kubernetes\.io\/pod-name|apps\.kubernetes\.io\/pod-index)$/;

/**
 * Returns the draft's shapes, plus those of the workloads that the user could not read. The agent may not read
 * workloads either, so it derives a missing shape from one of the workload's pods.
 */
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

/**
 * Throws if a Service would send a fork requests that lack the sandbox's key, or, without `force`, if a NetworkPolicy
 * that covers the original would not cover the fork. Resolves to warnings.
 */
export async function checkForks(
  { context, diversions }: SandboxDependencies,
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
    const policies = (await unlessForbidden(context.cluster.list(NETWORK_POLICIES, { namespace: of.namespace }))) ?? [];
    const selectsOnlyOriginal = (selector: LabelSelector): boolean =>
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
      if (!peers.some(selectsOnlyOriginal) || peers.some((peer) => matchesSelector(peer, fork))) continue;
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

/**
 * Returns the name of the pod's workload of this kind. A Deployment or Rollout owns its pods through a ReplicaSet,
 * which is named `<workload>-<hash>`, and the pod has that hash in a label.
 */
function workloadName({ metadata: { ownerReferences, labels } }: Pod, kind: WorkloadRef["kind"]): string | undefined {
  if (kind !== "Deployment" && !kind.endsWith("Rollout"))
    return ownerReferences.find((each) => each.kind === kind)?.name;
  const suffix = `-${labels[kind === "Deployment" ? "pod-template-hash" : "rollouts-pod-template-hash"]}`;
  const owner = ownerReferences.find((each) => each.kind === "ReplicaSet" && each.name.endsWith(suffix));
  return owner?.name.slice(0, -suffix.length);
}
