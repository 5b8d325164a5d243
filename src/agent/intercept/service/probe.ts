import { eventually, pause } from "../../../shared/util/async.ts";
import type { AgentNetwork, SocketAddress } from "../../context.ts";
import type { ServiceListeners } from "../service-listeners.ts";

// While kube-proxy catches up, connections may go both ways, so one that arrives proves nothing.
const PROBE_COUNT = 16;
const CONNECT_MS = 500;
const ARRIVAL_MS = 60;
const RETRY_MS = 20;

/**
 * Whether a run of new connections to the Service all arrive at this agent. They carry no byte, so a real pod that
 * gets one sees no more than a TCP health check.
 */
export async function probesArrive(
  network: AgentNetwork,
  service: SocketAddress,
  front: ServiceListeners,
): Promise<boolean> {
  const arrive = async (count: number, withinMs: number): Promise<boolean> => {
    const expected = front.emptyConnections + count;
    const sent = await Promise.all(Array.from({ length: count }, () => sendProbe(network, service)));
    return sent.every(Boolean) && eventually(() => front.emptyConnections >= expected, withinMs);
  };
  if ((await arrive(1, ARRIVAL_MS)) && (await arrive(PROBE_COUNT, CONNECT_MS))) return true;
  await pause(RETRY_MS);
  return false;
}

async function sendProbe(network: AgentNetwork, service: SocketAddress): Promise<boolean> {
  const socket = await network.connect(service, CONNECT_MS).catch(() => undefined);
  socket
    ?.on("error", () => {})
    .setTimeout(CONNECT_MS, () => socket.destroy())
    .end()
    .resume();
  return socket !== undefined;
}
