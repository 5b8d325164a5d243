import { createSocket, type RemoteInfo, type Socket } from "node:dgram";
import { once } from "node:events";
import { isIPv6 } from "node:net";
import type { NetworkListener, SocketAddress } from "../context.ts";

const UDP_IDLE_MS = 60_000;
const MAX_UDP_CLIENTS = 2000;

interface UdpFlow {
  socket: Socket;
  to: SocketAddress;
  idle: NodeJS.Timeout;
}

/** Each client gets a socket of its own, so that answers find their way back. Past the limit, the stalest one goes. */
export async function relayUdp(
  at: SocketAddress,
  pick: () => SocketAddress | undefined,
  isCurrent: (address: SocketAddress) => boolean,
): Promise<NetworkListener> {
  const front = createSocket(isIPv6(at.address) ? "udp6" : "udp4");
  const flows = new Map<string, UdpFlow>();

  function end(key: string): void {
    clearTimeout(flows.get(key)?.idle);
    flows.get(key)?.socket.close();
    flows.delete(key);
  }

  function begin(key: string, client: RemoteInfo): UdpFlow | undefined {
    const to = pick();
    if (!to) return undefined;
    const [stalest] = flows.keys();
    if (flows.size >= MAX_UDP_CLIENTS && stalest !== undefined) end(stalest);
    const socket = createSocket(isIPv6(to.address) ? "udp6" : "udp4");
    const idle = setTimeout(() => end(key), UDP_IDLE_MS).unref();
    socket.on("error", () => end(key));
    socket.on("message", (answer) => {
      idle.refresh();
      front.send(answer, client.port, client.address, () => {});
    });
    return { socket, to, idle };
  }

  front.on("message", (datagram, client) => {
    const key = `${client.address} ${client.port}`;
    const known = flows.get(key);
    if (known && !isCurrent(known.to)) end(key);
    const flow = flows.get(key) ?? begin(key, client);
    if (!flow) return;
    flows.delete(key);
    flows.set(key, flow);
    flow.idle.refresh();
    flow.socket.send(datagram, flow.to.port, flow.to.address, () => {});
  });

  try {
    await once(front.bind(at.port, at.address), "listening");
  } catch (error) {
    front.close();
    throw error;
  }
  front.on("error", () => {});
  return {
    close() {
      for (const key of [...flows.keys()]) end(key);
      front.close();
    },
  };
}
