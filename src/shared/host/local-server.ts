import { lookup } from "node:dns/promises";
import { connect, type Socket } from "node:net";
import { hostAndPort } from "../net/host-and-port.ts";
import type { LocalAddress, RouteAddress } from "../protocol/daemon/api.ts";
import { inLoopbackRange } from "../protocol/helper/addresses.ts";
import { ignoreError } from "../util/debug-log.ts";
import { codeOf, messageOf, UserError } from "../util/errors.ts";
import { nearest } from "../util/suggest.ts";

const DIAL_MS = 5000;
const PROBE_MS = 500;

export function formatAddress({ host, port, remote }: RouteAddress): string {
  return remote === "pod" ? `pod/${host}:${port}` : hostAndPort(host, port);
}

/** Connects to the developer's own server. A failure names the address. */
export async function dialLocal(address: LocalAddress, timeoutMs = DIAL_MS): Promise<Socket> {
  // A server that binds "localhost" may get IPv4 or IPv6, and the hosts file may list only one, so try both.
  const hosts = address.host === "localhost" ? ["127.0.0.1", "::1"] : [address.host];
  let cause: unknown;
  for (const host of hosts) {
    try {
      return await dial(host, address.port, timeoutMs);
    } catch (error) {
      cause ??= error;
    }
  }
  const [code, where] = [codeOf(cause), formatAddress(address)];
  const message =
    code === "ECONNREFUSED" ? `Nothing listens on ${where}.` : `Cannot connect to ${where}: ${messageOf(cause)}`;
  throw new UserError(message, { code, cause });
}

/** Refuses a host that does not resolve, and a cluster name, which could send requests round in a loop. */
export async function assertLocal(address: RouteAddress): Promise<void> {
  const { host, port, remote } = address;
  if (remote || host === "localhost") return;
  const found = await lookup(host, { all: true }).catch((cause: unknown) => {
    const hint = nearest(host, ["localhost"]) ? `Did you mean localhost:${port}?` : "Use its IP address, or localhost.";
    throw new UserError(`This machine cannot resolve the host "${host}".`, { hint, cause });
  });
  if (!found.some((each) => inLoopbackRange(each.address))) return;
  throw new UserError(`${formatAddress(address)} is in the cluster, not on this machine.`, {
    hint: "Name your own server, such as localhost:8000. For a server in the cluster, use --remote.",
  });
}

/**
 * Whether a server accepts connections at the address. A `--remote` address counts as listening: the agent checks it.
 */
export async function isListening(address: RouteAddress): Promise<boolean> {
  if (address.remote) return true;
  const socket = await dialLocal(address, PROBE_MS).catch(ignoreError("checking whether a local server listens"));
  socket?.destroy();
  return socket !== undefined;
}

function dial(host: string, port: number, timeoutMs: number): Promise<Socket> {
  return new Promise((resolve, reject) => {
    const socket = connect({ host, port, allowHalfOpen: true, noDelay: true, timeout: timeoutMs });
    socket.once("timeout", () => socket.destroy(Object.assign(new Error("timed out"), { code: "ETIMEDOUT" })));
    socket.on("error", reject).once("connect", () => resolve(socket.setTimeout(0)));
  });
}
