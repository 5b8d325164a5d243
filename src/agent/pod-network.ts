import { lookup } from "node:dns/promises";
import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";
import { connectWithPooledBuffers } from "../shared/net/read-buffers.ts";
import { messageOf, UserError } from "../shared/util/errors.ts";
import { relayUdp } from "./intercept/udp-relay.ts";
import type { AgentNetwork, DialOptions, NetworkListener, SocketAddress } from "./context.ts";
import { dialUdp } from "./outbound/udp-dial.ts";

const BACKLOG = 4096;

export function podNetwork(podAddress: string): AgentNetwork {
  return {
    async resolve(host) {
      const found = await lookup(host, { all: true }).catch((error: unknown) => {
        // Where the cluster's DNS has no upstream, an unknown name fails with EAI_AGAIN.
        throw new UserError(messageOf(error), { code: "ENOTFOUND", cause: error });
      });
      // A dual-stack name is dialled in one family, so that turns spread over its pods and not over families.
      const family = podAddress.includes(":") ? 6 : 4;
      const ours = found.filter((each) => each.family === family);
      return (ours.length > 0 ? ours : found).map(({ address }) => address);
    },
    connect: dialTcp,
    connectUdp: dialUdp,
    listen: (port, accept) => listenTcp({ port }, accept),
    relayUdp: (port, pick, isCurrent) => relayUdp({ address: podAddress, port }, pick, isCurrent),
  };
}

/** With no `host`, on every address of both families. */
export async function listenTcp(
  at: { host?: string; port: number },
  accept: (socket: Socket) => void,
): Promise<NetworkListener> {
  const server = createServer({ allowHalfOpen: true, noDelay: true }, accept);
  await once(server.listen({ ...at, backlog: BACKLOG }), "listening");
  // Running out of descriptors fails one accept, and must not end the process.
  server.on("error", () => {});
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
    const late = (): UserError => new UserError(`${address}:${port} does not answer.`, { code: "ETIMEDOUT" });
    const timer = setTimeout(() => socket.destroy(late()), timeoutMs);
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

/** Kubernetes puts `NAMESPACE.svc.DOMAIN` first among a pod's search domains. */
export function parseClusterDomain(resolvConf: string, namespace: string): string {
  const prefix = `${namespace}.svc.`;
  const domains = /^search\s+(.*)$/m.exec(resolvConf)?.[1]?.split(/\s+/) ?? [];
  const own = domains.find((domain) => domain.startsWith(prefix));
  return own?.slice(prefix.length).replace(/\.$/, "") ?? "cluster.local";
}
