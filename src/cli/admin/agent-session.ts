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

/** Opens a read-only session to the agent's pod through a port-forward, and closes it when `use` ends. */
export async function withPodSession<T>(
  client: KubeClient,
  { namespace, name }: AgentPod,
  use: (session: TunnelSession) => Promise<T>,
  signal: AbortSignal,
): Promise<T> {
  return unlessAborted(
    withReadOnlySession(await portForward(client, namespace, name, TUNNEL_PORT, signal), use),
    signal,
  );
}

/**
 * Asks the agent whether it is registered at its relay. A problem is returned only after `waitMs`, since a new agent
 * may fail its first attempts.
 */
export function queryRelayState(
  client: KubeClient,
  pod: AgentPod,
  waitMs: number,
  signal: AbortSignal,
): Promise<RelayState> {
  const poll = async ({ agent }: TunnelSession): Promise<RelayState> => {
    for (const deadline = performance.now() + waitMs; ; await pause(POLL_MS)) {
      signal.throwIfAborted();
      const state = await agent.call("relay", {});
      const isSettled = state.cluster !== undefined || (state.problem !== undefined && performance.now() > deadline);
      if (isSettled) return state;
    }
  };
  return withPodSession(client, pod, poll, signal);
}
