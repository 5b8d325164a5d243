import { lookup } from "node:dns/promises";
import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { networkInterfaces } from "node:os";
import { SocksClient } from "socks";

let proxy: URL | undefined;

/** From now on, dials by SOCKS5. gRPC asks the same address by HTTP CONNECT. */
export function dialThrough(address: string) {
  proxy = new URL(`http://${address}`);
  process.env.grpc_proxy = proxy.href;
}

/** `target` is `host:port`, or a URL. */
export async function dial(target: string): Promise<Socket> {
  const url = new URL(target.includes("://") ? target : `http://${target}`);
  const destination = { host: url.hostname, port: Number(url.port || 80) };
  if (!proxy) {
    const socket = connect({ ...destination, allowHalfOpen: true, noDelay: true });
    await once(socket, "connect");
    return socket;
  }
  const through = { host: proxy.hostname, port: Number(proxy.port), type: 5 as const };
  const { socket } = await SocksClient.createConnection({ proxy: through, command: "connect", destination });
  socket.allowHalfOpen = true;
  return socket.setNoDelay();
}

/** Whether a TCP connection opens within a second. It carries no bytes. */
export async function canConnect(host: string, port: number) {
  const socket = connect({ host, port });
  return once(socket, "connect", { signal: AbortSignal.timeout(1000) })
    .then(
      () => true,
      () => false,
    )
    .finally(() => socket.destroy());
}

/** The address that others see this peer's connections come from. */
export function address() {
  const all = Object.values(networkInterfaces()).flat();
  return all.find((entry) => entry?.family === "IPv4" && !entry.internal)?.address;
}

/** What a name resolves to on this peer's machine, or null. */
export async function lookUp(name: string) {
  return (await lookup(name, 4).catch(() => undefined))?.address ?? null;
}
