import { isIPv4, isIPv6 } from "node:net";

/** A range of IP addresses. A single address is a range with no host bits. */
export interface Cidr {
  family: 4 | 6;
  /** The address without its host bits. */
  network: bigint;
  hostBits: bigint;
}

const MAPPED_IPV4 = 0xffffn;

/** Parses `address` or `address/length`. An IPv4-mapped IPv6 range is returned as the IPv4 range that it stands for. */
export function parseCidr(text: string): Cidr | undefined {
  const [, address = "", length] = /^([^/%]+)(?:%[^/]+)?(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const family = isIPv4(address) ? 4 : isIPv6(address) ? 6 : undefined;
  if (!family) return undefined;
  const width = family === 4 ? 32 : 128;
  const hostBits = BigInt(width - Number(length ?? width));
  if (hostBits < 0n) return undefined;
  const value = BigInt(`0x${family === 4 ? ipv4Digits(address) : ipv6Digits(address)}`);
  if (value >> 32n === MAPPED_IPV4 && hostBits <= 32n) {
    return { family: 4, network: BigInt.asUintN(32, value) >> hostBits, hostBits };
  }
  return { family, network: value >> hostBits, hostBits };
}

export function cidrContains(range: Cidr, address: Cidr): boolean {
  return range.family === address.family && address.network >> range.hostBits === range.network;
}

function ipv4Digits(address: string): string {
  return Buffer.from(address.split(".").map(Number)).toString("hex");
}

function ipv6Digits(address: string): string {
  const digits = (group: string): string => (group.includes(".") ? ipv4Digits(group) : group.padStart(4, "0"));
  const [left = "", right = ""] = address
    .split("::")
    .map((half) => half.split(":").filter(Boolean).map(digits).join(""));
  return left.padEnd(32 - right.length, "0") + right;
}
