import { TUNNEL_PORT } from "../../shared/kube/agent-constants.ts";
import type { KubeClient } from "../../shared/kube/client/client.ts";
import { portForward } from "../../shared/kube/port-forward/port-forward.ts";
import type { RelayState } from "../../shared/protocol/gateway/api.ts";
import { type TunnelSession, withReadOnlySession } from "../../shared/tunnel/session.ts";
import { pause, unlessAborted } from "../../shared/util/async.ts";

interface AgentPod {
  namespace: string;
  name: string;
}

const POLL_MS = 200;

/** `visitAgent`, by port-forward. */
export async function withPodSession<T>(
  client: KubeClient,
  { namespace, name }: AgentPod,
  ask: (session: TunnelSession) => Promise<T>,
  signal: AbortSignal,
): Promise<T> {
  return unlessAborted(
    withReadOnlySession(await portForward(client, namespace, name, TUNNEL_PORT, signal), ask),
    signal,
  );
}

/** The agent's own word on its relay. It waits up to `patienceMs` for the agent to be registered. */
export function queryRelayState(
  client: KubeClient,
  pod: AgentPod,
  patienceMs: number,
  signal: AbortSignal,
): Promise<RelayState> {
  const ask = async ({ agent }: TunnelSession): Promise<RelayState> => {
    for (const deadline = performance.now() + patienceMs; ; await pause(POLL_MS)) {
      signal.throwIfAborted();
      const state = await agent.call("relay", {});
      const isSettled = state.cluster !== undefined || (state.problem !== undefined && performance.now() > deadline);
      if (isSettled) return state;
    }
  };
  return withPodSession(client, pod, ask, signal);
}
