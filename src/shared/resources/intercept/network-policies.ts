// Compares how NetworkPolicies treat two pods, since the agent or a copy of a workload has other labels than its pods.
import * as v from "valibot";
import { matchesSelector } from "../../kube/labels.ts";
import { KubeObject, LabelSelector, type Resource, resource } from "../../kube/objects.ts";

const Peer = v.looseObject({ podSelector: v.optional(LabelSelector), namespaceSelector: v.optional(LabelSelector) });
const Peers = v.nullish(v.array(Peer), () => []);
const Rules = v.nullish(
  v.array(v.looseObject({ to: Peers, from: Peers, ports: v.nullish(v.array(v.unknown()), () => []) })),
  () => [],
);
const NetworkPolicy = v.looseObject({
  ...KubeObject.entries,
  spec: v.looseObject({
    podSelector: v.optional(LabelSelector, () => ({})),
    policyTypes: v.nullish(v.array(v.string()), () => ["Ingress"]),
    ingress: Rules,
    egress: Rules,
  }),
});
export type NetworkPolicy = v.InferOutput<typeof NetworkPolicy>;

export const NETWORK_POLICIES: Resource<NetworkPolicy> = resource(
  "networking.k8s.io/v1",
  "NetworkPolicy",
  "networkpolicies",
  NetworkPolicy,
);

interface PodIdentity {
  namespace: string;
  labels: Record<string, string>;
}

/**
 * Describes, as a sentence, the first way in which these policies treat callers of the agent differently from callers
 * of the real pods. It reads only the policies, and cannot tell whether the cluster's network enforces them.
 */
export function policyDifference(policies: NetworkPolicy[], pods: PodIdentity, agent: PodIdentity): string | undefined {
  const guards = ({ metadata, spec }: NetworkPolicy, { namespace, labels }: PodIdentity): boolean =>
    spec.policyTypes.includes("Ingress") &&
    metadata.namespace === namespace &&
    matchesSelector(spec.podSelector, labels);
  const leadsTo = ({ metadata, spec }: NetworkPolicy, { namespace, labels }: PodIdentity): boolean =>
    spec.policyTypes.includes("Egress") &&
    spec.egress.some(({ to }) =>
      to.some(
        ({ podSelector, namespaceSelector }) =>
          (namespaceSelector ? podSelector !== undefined : podSelector && metadata.namespace === namespace) &&
          (!podSelector || matchesSelector(podSelector, labels)),
      ),
    );

  for (const policy of policies) {
    const name = `The NetworkPolicy ${policy.metadata.name}`;
    if (guards(policy, pods) && !guards(policy, agent)) {
      return policies.some((each) => guards(each, agent))
        ? `${name} lets callers reach its pods but not the agent, so they could be locked out`
        : `${name} guards its pods but not the agent, so any caller could reach them through the agent`;
    }
    if (guards(policy, agent) && !policies.some((each) => guards(each, pods))) {
      return `${name} guards the agent but not its pods, so callers could be locked out`;
    }
    if (guards(policy, agent) && !guards(policy, pods) && policy.spec.ingress.length > 0) {
      return `${name} lets callers reach the agent but not its pods, so they could gain access`;
    }
    if (guards(policy, agent) && policy.spec.ingress.some(({ ports }) => ports.length > 0)) {
      return `${name} admits callers by port, and the agent may listen on another, so they could be locked out`;
    }
    if (leadsTo(policy, pods) && !leadsTo(policy, agent)) {
      return `${name} lets callers out to its pods but not to the agent, so they could be locked out`;
    }
  }
  return undefined;
}

/**
 * Lists the policies that select a workload's pods but not a copy of them. A policy is left out if the copy has
 * policies of its own for the same directions.
 */
export function policiesEscapedByCopy(
  policies: NetworkPolicy[],
  original: PodIdentity["labels"],
  copy: PodIdentity["labels"],
): NetworkPolicy[] {
  const coveringOnly = (one: PodIdentity["labels"], other: PodIdentity["labels"]): NetworkPolicy[] =>
    policies.filter(({ spec }) => matchesSelector(spec.podSelector, one) && !matchesSelector(spec.podSelector, other));
  const replaced = coveringOnly(copy, original).flatMap(({ spec }) => spec.policyTypes);
  return coveringOnly(original, copy).filter(({ spec }) => spec.policyTypes.some((type) => !replaced.includes(type)));
}
