import { isIP } from "node:net";
import type { Duplex } from "node:stream";

/** Rejects with the code ENOTFOUND, ECONNREFUSED, ETIMEDOUT or `forbidden`, where it knows why. */
export type DialTarget = (host: string, port: number) => Promise<Duplex>;

/** Keeps a client's arbitrary bytes out of the tunnel and the logs. */
export function isDialable(host: string, port: number): boolean {
  return port > 0 && port < 65536 && (isIP(host) !== 0 || /^[\w.-]{1,254}$/.test(host));
}
