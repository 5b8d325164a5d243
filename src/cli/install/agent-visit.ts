import { pause } from "../../base/waiting.ts";
import { greet, openTunnel, type Session } from "../../daemon/session.ts";
import { TUNNEL_PORT } from "../../kube/agent-pod.ts";
import type { KubeClient } from "../../kube/client.ts";
import { portForward } from "../../kube/port-forward.ts";
import type { RelayState } from "../../tunnel/gate-protocol.ts";

export interface AgentPod {
  namespace: string;
  name: string;
}

const POLL_MS = 200;

/** Runs `work` on a session that only looks, by port-forward. */
export async function visitAgent<T>(
  client: KubeClient,
  { namespace, name }: AgentPod,
  work: (session: Session) => T | Promise<T>,
  signal: AbortSignal,
): Promise<T> {
  const access = { openCarrier: () => portForward(client, namespace, name, TUNNEL_PORT, signal) };
  const mux = await openTunnel(access, (stream) => stream.destroy(), signal);
  try {
    return await work(await greet(mux, {}));
  } finally {
    mux.close();
  }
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
  return visitAgent(client, pod, ask, signal);
}
