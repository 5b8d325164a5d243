import { isIPv4 } from "node:net";

/** Every address that devtunnel uses. The lower half is for names, the upper half for markers. */
export const LOOPBACK_RANGE = "127.77.0.0/16";

/** Where the daemon's one listener is, when a firewall redirects to it. */
export const LISTENER_ADDRESS = "127.77.0.1";

/**
 * Node cannot ask a redirected socket where it was headed. So the firewall also rewrites its source,
 * to a marker: an address that stands for one address and port.
 */
export const MARKER_RANGE = "127.77.128.0/17";

/** Last bytes of 0 and 255 are left out, since some programs take them for a network or a broadcast. */
const PER_BLOCK = 254;
export const ADDRESSES_PER_HALF = 128 * PER_BLOCK;

/** The address at `index`, counted around the lower half. */
export function nameAddress(index: number): string {
  return addressAt(index % ADDRESSES_PER_HALF);
}

export function markerAddress(index: number): string {
  return addressAt(ADDRESSES_PER_HALF + (index % ADDRESSES_PER_HALF));
}

export function inLoopbackRange(address: string): boolean {
  return isIPv4(address) && address.startsWith("127.77.");
}

export function isMarker(address: string): boolean {
  return inLoopbackRange(address) && Number(address.split(".")[2]) >= 128;
}

export function isNameAddress(address: string): boolean {
  return inLoopbackRange(address) && !isMarker(address) && address !== LISTENER_ADDRESS;
}

function addressAt(index: number): string {
  return `127.77.${Math.floor(index / PER_BLOCK)}.${(index % PER_BLOCK) + 1}`;
}
