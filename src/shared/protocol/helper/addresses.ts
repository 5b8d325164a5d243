import { isIPv4 } from "node:net";

/** The loopback addresses that devtunnel uses. The lower half is for cluster names, and the upper half for markers. */
export const LOOPBACK_RANGE = "127.77.0.0/16";

/** The address of the daemon's single listener, when a firewall redirects connections to it. */
export const LISTENER_ADDRESS = "127.77.0.1";

/**
 * Node cannot ask a redirected socket for its original destination. So the firewall also rewrites the connection's
 * source to a marker, which is an address from this range that stands for one destination address and port.
 */
export const MARKER_RANGE = "127.77.128.0/17";

/** Addresses that end in .0 and .255 are not used, since some programs take them for a network or a broadcast. */
const PER_BLOCK = 254;
export const ADDRESSES_PER_HALF = 128 * PER_BLOCK;

/** The address for a name with this index. The index wraps around at the end of the lower half. */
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
