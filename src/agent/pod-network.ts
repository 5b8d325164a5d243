// The real network of the agent's pod.
import { createSocket, type RemoteInfo, type Socket as UdpSocket } from "node:dgram";
import { lookup } from "node:dns/promises";
import { once } from "node:events";
import { connect, createServer, isIPv6, type Socket } from "node:net";
import { connectWithPooledBuffers } from "../shared/net/read-buffers.ts";
import { ignoreError, logIgnored } from "../shared/util/debug-log.ts";
import { messageOf, UserError } from "../shared/util/errors.ts";
import type { AgentNetwork, DialOptions, NetworkListener, SocketAddress } from "./context.ts";
import { dialUdp, logSendError } from "./outbound/udp-dial.ts";

const BACKLOG = 4096;

export function podNetwork(podAddress: string): AgentNetwork {
  return {
    async resolve(host) {
      const found = await lookup(host, { all: true }).catch((error: unknown) => {
        // Every failure is reported as ENOTFOUND: where the cluster's DNS has no upstream, an unknown name gives
        // EAI_AGAIN.
        throw new UserError(messageOf(error), { code: "ENOTFOUND", cause: error });
      });
      // Of a dual-stack name, use only the pod's own IP family, so that round-robin alternates between pods and not
      // families.
      const family = podAddress.includes(":") ? 6 : 4;
      const sameFamily = found.filter((each) => each.family === family);
      return (sameFamily.length > 0 ? sameFamily : found).map(({ address }) => address);
    },
    connect: dialTcp,
    connectUdp: dialUdp,
    listen: (port, accept) => listenTcp({ port }, accept),
    relayUdp: (port, pick, isCurrent) => relayUdp({ address: podAddress, port }, pick, isCurrent),
  };
}

/** Starts a TCP server. Without a `host`, it listens on every IPv4 and IPv6 address. */
export async function listenTcp(
  at: { host?: string; port: number },
  accept: (socket: Socket) => void,
): Promise<NetworkListener> {
  const server = createServer({ allowHalfOpen: true, noDelay: true }, accept);
  await once(server.listen({ ...at, backlog: BACKLOG }), "listening");
  // Running out of file descriptors fails one accept, and must not end the process.
  server.on("error", ignoreError("accepting a connection"));
  return { close: () => void server.close() };
}

function dialTcp(
  { address, port }: SocketAddress,
  timeoutMs: number,
  { forTunnel }: DialOptions = {},
): Promise<Socket> {
  return new Promise((resolve, reject) => {
    const socket = (forTunnel ? connectWithPooledBuffers : connect)({
      host: address,
      port,
      allowHalfOpen: true,
      noDelay: true,
    });
    const timeoutError = (): UserError => new UserError(`${address}:${port} does not respond.`, { code: "ETIMEDOUT" });
    const timer = setTimeout(() => socket.destroy(timeoutError()), timeoutMs);
    socket.on("error", (error) => {
      clearTimeout(timer);
      reject(error);
    });
    socket.once("connect", () => {
      clearTimeout(timer);
      resolve(socket);
    });
  });
}

/**
 * Reads the cluster's DNS domain from resolv.conf, where Kubernetes lists `NAMESPACE.svc.DOMAIN` as a search domain.
 */
export function parseClusterDomain(resolvConf: string, namespace: string): string {
  const prefix = `${namespace}.svc.`;
  const domains = /^search\s+(.*)$/m.exec(resolvConf)?.[1]?.split(/\s+/) ?? [];
  const own = domains.find((domain) => domain.startsWith(prefix));
  return own?.slice(prefix.length).replace(/\.$/, "") ?? "cluster.local";
}

const UDP_IDLE_MS = 60_000;
const MAX_UDP_CLIENTS = 2000;

interface UdpFlow {
  socket: UdpSocket;
  to: SocketAddress;
  idle: NodeJS.Timeout;
}

/**
 * Implements `AgentNetwork.relayUdp`. Each client gets its own socket, so that replies can be sent back to it. At the
 * limit of clients, the one that has been silent longest is dropped.
 */
async function relayUdp(
  at: SocketAddress,
  pick: () => SocketAddress | undefined,
  isCurrent: (address: SocketAddress) => boolean,
): Promise<NetworkListener> {
  const server = createSocket(isIPv6(at.address) ? "udp6" : "udp4");
  const flows = new Map<string, UdpFlow>();

  function endFlow(key: string): void {
    clearTimeout(flows.get(key)?.idle);
    flows.get(key)?.socket.close();
    flows.delete(key);
  }

  function startFlow(key: string, client: RemoteInfo): UdpFlow | undefined {
    const to = pick();
    if (!to) return undefined;
    const [oldest] = flows.keys();
    if (flows.size >= MAX_UDP_CLIENTS && oldest !== undefined) endFlow(oldest);
    const socket = createSocket(isIPv6(to.address) ? "udp6" : "udp4");
    const idle = setTimeout(() => endFlow(key), UDP_IDLE_MS).unref();
    socket.on("error", (error) => {
      logIgnored("relaying a UDP flow", error);
      endFlow(key);
    });
    socket.on("message", (reply) => {
      idle.refresh();
      server.send(reply, client.port, client.address, logSendError);
    });
    return { socket, to, idle };
  }

  server.on("message", (datagram, client) => {
    const key = `${client.address} ${client.port}`;
    const known = flows.get(key);
    if (known && !isCurrent(known.to)) endFlow(key);
    const flow = flows.get(key) ?? startFlow(key, client);
    if (!flow) return;
    flows.delete(key);
    flows.set(key, flow);
    flow.idle.refresh();
    flow.socket.send(datagram, flow.to.port, flow.to.address, logSendError);
  });

  try {
    await once(server.bind(at.port, at.address), "listening");
  } catch (error) {
    server.close();
    throw error;
  }
  server.on("error", ignoreError("receiving on a UDP port"));
  return {
    close() {
      for (const key of [...flows.keys()]) endFlow(key);
      server.close();
    },
  };
}
