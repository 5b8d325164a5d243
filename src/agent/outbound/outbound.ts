// This folder lets a laptop reach into the cluster. The agent dials TCP and UDP addresses for it (this file and
// udp-dial.ts), and tells it which Services exist (service-feed.ts).
import type { Socket as UdpSocket } from "node:dgram";
import { BlockList, isIPv6, type Socket } from "node:net";
import { logIgnored } from "../../shared/util/debug-log.ts";
import { codeOf, messageOf, UserError } from "../../shared/util/errors.ts";
import type { AgentNetwork, DialOptions, SocketAddress } from "../context.ts";
import type { AddressFilter } from "../gateway/grant-filter.ts";

const CONNECT_MS = 10_000;
const DNS_CACHE_MS = 2000;
const MAX_CACHED_HOSTS = 1000;

/**
 * Addresses that no laptop may dial: the pod's own loopback, where tunnels are accepted without a token, and the
 * link-local and metadata addresses at which clouds hand out the node's credentials.
 */
const FORBIDDEN = new BlockList();
FORBIDDEN.addSubnet("0.0.0.0", 8);
FORBIDDEN.addSubnet("127.0.0.0", 8);
FORBIDDEN.addSubnet("169.254.0.0", 16);
FORBIDDEN.addAddress("100.100.100.200");
FORBIDDEN.addSubnet("::", 96, "ipv6");
FORBIDDEN.addSubnet("fe80::", 10, "ipv6");
FORBIDDEN.addAddress("fd00:ec2::254", "ipv6");

export function mayDial(address: string): boolean {
  const bare = address.replace(/%.*/, "");
  return !FORBIDDEN.check(bare, isIPv6(bare) ? "ipv6" : "ipv4");
}

/**
 * Dials on behalf of a laptop. It checks the addresses that a name resolves to and then dials exactly those, so a name
 * cannot be made to resolve differently after the check.
 */
export class OutboundDialer {
  readonly #network: AgentNetwork;
  readonly #domain: string;
  readonly #filter: AddressFilter | undefined;
  readonly #dnsCache = new Map<string, { addresses: Promise<string[]>; until: number }>();
  #nextIndex = 0;

  constructor(network: AgentNetwork, clusterDomain: string, filter?: AddressFilter) {
    this.#filter = filter;
    this.#network = network;
    this.#domain = clusterDomain;
  }

  /** Opens a TCP connection. Rejects with the code ENOTFOUND, ECONNREFUSED, ETIMEDOUT or `forbidden`, among others. */
  connect(host: string, port: number, use?: DialOptions): Promise<Socket> {
    return this.#dial(host, port, (to) => this.#network.connect(to, CONNECT_MS, use));
  }

  /** Opens a UDP socket, under the same rules as `connect`. */
  connectUdp(host: string, port: number): Promise<UdpSocket> {
    const unable = (): Promise<never> => Promise.reject(new UserError("this cluster carries no UDP."));
    return this.#dial(host, port, (to) => this.#network.connectUdp?.(to) ?? unable());
  }

  async #dial<T>(host: string, port: number, dial: (to: SocketAddress) => Promise<T>): Promise<T> {
    try {
      return await this.#dialFirstAvailable(host, port, dial);
    } catch (error) {
      this.#dnsCache.delete(host);
      throw new UserError(`The agent cannot reach ${host}:${port}: ${messageOf(error)}`, { code: codeOf(error) });
    }
  }

  /** Tries up to three of the host's addresses. Each call starts one address further on, to spread the connections. */
  async #dialFirstAvailable<T>(host: string, port: number, dial: (to: SocketAddress) => Promise<T>): Promise<T> {
    const addresses = await this.#allowedAddresses(host, port);
    let failure: unknown;
    const first = this.#nextIndex++ % addresses.length;
    for (const address of [...addresses.slice(first), ...addresses.slice(0, first)].slice(0, 3)) {
      try {
        return await dial({ address, port });
      } catch (error) {
        logIgnored("dialling one of a host's addresses", error);
        failure = error;
      }
    }
    throw failure ?? new UserError("loopback and link-local addresses are refused.", { code: "forbidden" });
  }

  async #allowedAddresses(host: string, port: number): Promise<string[]> {
    const addresses = await this.#resolve(host).catch(async (error: unknown) => {
      // The filter may throw first, so that a token cannot learn which names exist outside its namespaces.
      await this.#filter?.(host, [], port);
      throw error;
    });
    return this.#filter ? this.#filter(host, addresses, port) : addresses;
  }

  /** Resolves a name through a short-lived cache, and leaves out the addresses that may never be dialled. */
  #resolve(host: string): Promise<string[]> {
    const now = performance.now();
    const known = this.#dnsCache.get(host);
    if (known && known.until > now) return known.addresses;
    if (this.#dnsCache.size >= MAX_CACHED_HOSTS) this.#dnsCache.clear();
    // The trailing dot keeps the resolver from trying a full name in each of the pod's search domains first.
    const name = host.endsWith(`.${this.#domain}`) ? `${host}.` : host;
    const addresses = this.#network.resolve(name).then((found) => found.filter(mayDial));
    this.#dnsCache.set(host, { addresses, until: now + DNS_CACHE_MS });
    return addresses;
  }
}
