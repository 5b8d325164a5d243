import { eventually, pause } from "../../../shared/util/waiting.ts";
import type { Address, Network } from "../../network.ts";
import type { Front } from "../front.ts";

// While kube-proxy catches up, connections may go both ways, so one that arrives proves nothing.
const RUN_LENGTH = 16;
const CONNECT_MS = 500;
const ARRIVAL_MS = 60;
const RETRY_MS = 20;

/**
 * Whether a run of new connections to the Service all arrive at this agent. They carry no byte, so a real pod that
 * gets one sees no more than a TCP health check.
 */
export async function probesArrive(network: Network, service: Address, front: Front): Promise<boolean> {
  const arrive = async (count: number, withinMs: number): Promise<boolean> => {
    const expected = front.silentConnections + count;
    const sent = await Promise.all(Array.from({ length: count }, () => knock(network, service)));
    return sent.every(Boolean) && eventually(() => front.silentConnections >= expected, withinMs);
  };
  if ((await arrive(1, ARRIVAL_MS)) && (await arrive(RUN_LENGTH, CONNECT_MS))) return true;
  await pause(RETRY_MS);
  return false;
}

async function knock(network: Network, service: Address): Promise<boolean> {
  const socket = await network.connect(service, CONNECT_MS).catch(() => undefined);
  socket
    ?.on("error", () => {})
    .setTimeout(CONNECT_MS, () => socket.destroy())
    .end()
    .resume();
  return socket !== undefined;
}
