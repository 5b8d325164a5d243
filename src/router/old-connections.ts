// Finds the connections that go straight to the application, because they were opened before the router took the port.
import { readFile } from "node:fs/promises";
import { isIPv4, SocketAddress } from "node:net";
import { ignoreError } from "../shared/util/debug-log.ts";

const ESTABLISHED = "01";
const ROW = /^\s*\d+: ([0-9A-F]+):([0-9A-F]{4}) ([0-9A-F]+):[0-9A-F]{4} ([0-9A-F]{2}) /gm;

/** Lists the addresses of those callers. A caller that passes the router has no socket on the application's port. */
export async function findOldCallers(port: number): Promise<string[]> {
  const read = (name: string): Promise<string | undefined> =>
    readFile(`/proc/net/${name}`, "latin1").catch(ignoreError("reading the pod's connections"));
  return callersIn((await Promise.all([read("tcp"), read("tcp6")])).join("\n"), port);
}

/** Reads the kernel's table of TCP sockets. Connections from within the pod, as the router's own are, do not count. */
export function callersIn(table: string, port: number): string[] {
  const callers = new Set<string>();
  for (const [, local = "", localPort = "", remote = "", state] of table.matchAll(ROW)) {
    if (state === ESTABLISHED && Number.parseInt(localPort, 16) === port && remote !== local)
      callers.add(addressOf(remote));
  }
  return [...callers].filter((address) => !(isIPv4(address) && address.startsWith("127.")));
}

/** The kernel prints an address as words of 32 bits, each in the machine's byte order. Node images are little-endian. */
function addressOf(hex: string): string {
  const bytes = Buffer.from(hex, "hex").swap32();
  if (bytes.length === 4) return bytes.join(".");
  const address = bytes.toString("hex").replace(/.{4}(?!$)/g, "$&:");
  return new SocketAddress({ address, family: "ipv6" }).address.replace(/^::ffff:(?=\d+\.)/, "");
}
