import { AGENT_NAME, SELECTABLE_KEYS } from "../../../shared/kube/agent-constants.ts";
import { PODS } from "../../../shared/kube/objects.ts";
import { agentSelectorKey, specBySelector } from "../../../shared/resources/intercept/service-spec.ts";
import { UserError } from "../../../shared/util/errors.ts";
import type { AgentContext } from "../../setting.ts";
import type { ServicePlanner } from "../strategies/strategy.ts";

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
