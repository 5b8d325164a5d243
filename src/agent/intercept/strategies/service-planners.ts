import { AGENT_NAME, agentRoleName, SELECTABLE_KEYS } from "../../../shared/kube/agent-constants.ts";
import { unlessForbidden } from "../../../shared/kube/cluster.ts";
import { type EndpointSlice, PODS } from "../../../shared/kube/objects.ts";
import {
  detourSlice,
  type OwnerReference,
  type SliceDraft,
} from "../../../shared/resources/intercept/managed-objects.ts";
import { agentSelectorKey, specBySelector, specBySlices } from "../../../shared/resources/intercept/service-spec.ts";
import { CLUSTER_ROLE_BINDINGS, ROLE_BINDINGS } from "../../../shared/resources/kinds.ts";
import { UserError } from "../../../shared/util/errors.ts";
import type { AgentContext } from "../../context.ts";
import type { ServicePlanner } from "./strategy.ts";

/** The agent's ReplicaSet finds its pod by this label, so it must keep its value. */
const REPLICA_SET_KEY = "pod-template-hash";

/** Points one of the Service's own selector keys at the agent's pod. */
export function selectorPlanner({ cluster, pod }: AgentContext): ServicePlanner {
  const keysOnPod = new Set(SELECTABLE_KEYS);

  async function chooseKey(service: string, keys: string[]): Promise<string> {
    const known = (): string | undefined => keys.find((key) => keysOnPod.has(key));
    if (known() === undefined) {
      const labels = (await cluster.get(PODS, pod.namespace, pod.name))?.metadata.labels ?? {};
      for (const key of keys) if (labels[key] === AGENT_NAME) keysOnPod.add(key);
    }
    const key = known();
    if (key !== undefined) return key;
    const missing = keys.find((each) => each !== REPLICA_SET_KEY);
    if (missing === undefined) {
      throw new UserError(`The Service ${service} selects by ${REPLICA_SET_KEY} alone, which the agent cannot take.`, {
        hint: "Add --via slices.",
      });
    }
    throw new UserError(`The agent's pod needs the label ${missing}.`, { code: "needs-label", hint: missing });
  }

  return {
    async plan(service, declared, record) {
      const keys = Object.keys(declared.selector);
      const current = agentSelectorKey(service.spec.selector);
      // Another key would shut out the agent pod that serves the Service now.
      const key = await chooseKey(service.metadata.name, current !== undefined ? [current] : keys);
      return { spec: specBySelector(declared, record, key), detours: [] };
    },
  };
}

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
