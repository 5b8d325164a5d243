import { agentRoleName } from "../../../shared/kube/agent-constants.ts";
import { unlessForbidden } from "../../../shared/kube/cluster.ts";
import { type EndpointSlice, PODS } from "../../../shared/kube/objects.ts";
import { CLUSTER_ROLE_BINDINGS, ROLE_BINDINGS } from "../../../shared/resources/kinds.ts";
import { detourSlice, type OwnerReference, type SliceDraft } from "../../../shared/resources/intercept/managed-objects.ts";
import { specBySlices } from "../../../shared/resources/intercept/service-spec.ts";
import type { AgentContext } from "../../setting.ts";
import type { ServicePlanner } from "./strategy.ts";

/** Empties the Service's own slices with a selector key that no pod has, and adds a slice that points at the agent. */
export function slicesPlanner(setting: AgentContext): ServicePlanner {
  const { cluster, pod, namespaces } = setting;

  /**
   * Nothing but the garbage collector removes the slice of an agent that is gone. An owner must be in the slice's
   * namespace, so elsewhere the binding that gives the agent its rights stands in for the pod.
   */
  async function owners(namespace: string): Promise<OwnerReference[]> {
    if (namespace === pod.namespace) return [{ apiVersion: "v1", kind: "Pod", name: pod.name, uid: pod.uid }];
    const name = agentRoleName(pod.namespace);
    const [bindings, where] = namespaces === "all" ? [CLUSTER_ROLE_BINDINGS, ""] : [ROLE_BINDINGS, namespace];
    const binding = await unlessForbidden(cluster.get(bindings, where, name));
    return binding ? [{ apiVersion: bindings.apiVersion, kind: bindings.kind, name, uid: binding.metadata.uid }] : [];
  }

  return {
    async plan({ metadata: { name, namespace } }, declared, record, backends) {
      const own = detourSlice(name, record, pod, await owners(namespace));
      return {
        spec: specBySlices(declared),
        detours: [own, ...(await slicesOfRunningPeers(setting, backends.managedSlices("detour")))],
      };
    },
  };
}

/** During a hand-over, each agent pod has a slice of its own. */
export async function slicesOfRunningPeers(
  { cluster, pod }: AgentContext,
  slices: EndpointSlice[],
): Promise<SliceDraft[]> {
  const living: SliceDraft[] = [];
  for (const slice of slices) {
    const name = slice.endpoints[0]?.targetRef?.name;
    if (name === undefined || name === pod.name) continue;
    const peer = await cluster.get(PODS, pod.namespace, name);
    if (peer?.status.phase === "Running") living.push(slice);
  }
  return living;
}
