// The two ways in which ServiceStrategy can point a Service at the agent: `--via selector` and `--via slices`.
import { AGENT_NAME, agentRoleName, SELECTABLE_KEYS } from "../../../shared/kube/agent-constants.ts";
import { unlessForbidden } from "../../../shared/kube/cluster.ts";
import { type EndpointSlice, PODS, type Service } from "../../../shared/kube/objects.ts";
import {
  detourSlice,
  type OwnerReference,
  type SliceDraft,
} from "../../../shared/resources/intercept/managed-objects.ts";
import {
  agentSelectorKey,
  type ServiceRouting,
  specBySelector,
  specBySlices,
} from "../../../shared/resources/intercept/service-spec.ts";
import type { UndoRecord } from "../../../shared/resources/intercept/undo-record.ts";
import { CLUSTER_ROLE_BINDINGS, ROLE_BINDINGS } from "../../../shared/resources/kinds.ts";
import { UserError } from "../../../shared/util/errors.ts";
import type { AgentContext } from "../../context.ts";
import type { ServiceBackends } from "../backends.ts";

interface ServicePlan {
  /** The selector and ports that the Service must have. */
  spec: ServiceRouting;
  /** The detour slices, which point at agent pods, that the Service must have. */
  detours: SliceDraft[];
}

/** Works out how to point a Service at the agent. Planning changes nothing, and throws if the plan cannot work. */
export interface ServicePlanner {
  plan(service: Service, declared: ServiceRouting, record: UndoRecord, backends: ServiceBackends): Promise<ServicePlan>;
}

/** The agent's ReplicaSet finds its pod by this label, so the pod must keep the label's value. */
const REPLICA_SET_KEY = "pod-template-hash";

/**
 * Plans `--via selector`, which makes the Service select the agent's pod by one of its own selector keys. If the pod
 * has none of those keys, it throws `needs-label` with the key as the hint, and the laptop adds that label.
 */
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
      // Keep the key that is in use: another one would deselect the agent pod that serves the Service now.
      const key = await chooseKey(service.metadata.name, current !== undefined ? [current] : keys);
      return { spec: specBySelector(declared, record, key), detours: [] };
    },
  };
}

/**
 * Plans `--via slices`, which adds a selector key that no pod has, so that the Service's own slices become empty, and
 * writes a detour slice that points at the agent.
 */
export function slicesPlanner(agent: AgentContext): ServicePlanner {
  const { cluster, pod, namespaces } = agent;

  /**
   * Chooses the detour slice's owner, because only the garbage collector removes the slice of an agent that is gone. An
   * owner cannot be in another namespace, so outside the agent's own the owner is its role binding, not its pod.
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
        detours: [own, ...(await slicesOfRunningPeers(agent, backends.managedSlices("detour")))],
      };
    },
  };
}

/** Keeps those of `slices` that point at other running agent pods. During a hand-over, each pod has its own slice. */
export async function slicesOfRunningPeers(
  { cluster, pod }: AgentContext,
  slices: EndpointSlice[],
): Promise<SliceDraft[]> {
  const running: SliceDraft[] = [];
  for (const slice of slices) {
    const name = slice.endpoints[0]?.targetRef?.name;
    if (name === undefined || name === pod.name) continue;
    const peer = await cluster.get(PODS, pod.namespace, name);
    if (peer?.status.phase === "Running") running.push(slice);
  }
  return running;
}
