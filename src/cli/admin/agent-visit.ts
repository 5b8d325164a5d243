import { pause, unlessAborted } from "../../base/waiting.ts";
import type { Session } from "../../daemon/link/session.ts";
import { visitAgent } from "../../daemon/link/visit.ts";
import { TUNNEL_PORT } from "../../kube/agent-pod.ts";
import type { KubeClient } from "../../kube/client.ts";
import { portForward } from "../../kube/port-forward.ts";
import type { RelayState } from "../../tunnel/gate-protocol.ts";

interface AgentPod {
  namespace: string;
  name: string;
}

const POLL_MS = 200;

/** `visitAgent`, by port-forward. */
export async function visitPod<T>(
  client: KubeClient,
  { namespace, name }: AgentPod,
  ask: (session: Session) => Promise<T>,
  signal: AbortSignal,
): Promise<T> {
  return unlessAborted(visitAgent(await portForward(client, namespace, name, TUNNEL_PORT, signal), ask), signal);
}

/** The agent's own word on its relay. It waits up to `patienceMs` for the agent to be registered. */
export function relayStateOf(
  client: KubeClient,
  pod: AgentPod,
  patienceMs: number,
  signal: AbortSignal,
): Promise<RelayState> {
  const ask = async ({ agent }: Session): Promise<RelayState> => {
    for (const deadline = performance.now() + patienceMs; ; await pause(POLL_MS)) {
      signal.throwIfAborted();
      const state = await agent.call("relay", {});
      const isSettled = state.cluster !== undefined || (state.problem !== undefined && performance.now() > deadline);
      if (isSettled) return state;
    }
  };
  return visitPod(client, pod, ask, signal);
}
