// Everything that the agent needs from its surroundings. main.ts fills it in for a real pod, and the demo for a cluster
// in memory.
import type { Socket as UdpSocket } from "node:dgram";
import type { Socket } from "node:net";
import type { Cluster } from "../shared/kube/cluster.ts";
import type { PodAccess } from "./router/pod-access.ts";

export interface SocketAddress {
  address: string;
  port: number;
}

export interface DialOptions {
  /** Promises that the socket will only be spliced to a tunnel stream, which lets it reuse its read buffers. */
  forTunnel?: boolean;
}

export interface NetworkListener {
  /** Stops accepting connections. Those that are open stay open. */
  close(): void;
}

/**
 * The network operations that the agent uses. pod-network.ts has the real ones; the demo simulates them on loopback.
 */
export interface AgentNetwork {
  /** Resolves a host name to its addresses, or rejects with the code ENOTFOUND. An IP address resolves to itself. */
  resolve(host: string): Promise<string[]>;
  /** Opens a TCP connection that allows half-close. Rejects with the system's error code, or with ETIMEDOUT. */
  connect(to: SocketAddress, timeoutMs: number, use?: DialOptions): Promise<Socket>;
  /** Opens a connected UDP socket. A network that does not support UDP leaves this out. */
  connectUdp?(to: SocketAddress): Promise<UdpSocket>;
  /** Listens for TCP connections to the pod, which allow half-close. Rejects with EADDRINUSE or EACCES. */
  listen(port: number, accept: (socket: Socket) => void): Promise<NetworkListener>;
  /**
   * Proxies a UDP port. `pick` chooses a backend for each new client, and the client keeps that backend for as long as
   * `isCurrent` accepts it. Replies are sent back to the client.
   */
  relayUdp(
    port: number,
    pick: () => SocketAddress | undefined,
    isCurrent: (to: SocketAddress) => boolean,
  ): Promise<NetworkListener>;
}

/** The cluster, the network and the pod that an agent runs in. */
export interface AgentContext {
  cluster: Cluster;
  network: AgentNetwork;
  /** Left out where no pod can have a router, as in the demo. */
  pods?: PodAccess | undefined;
  pod: { name: string; namespace: string; uid: string; address: string; node: string };
  /** The namespaces whose Services the agent may divert. */
  namespaces: string[] | "all";
  clusterDomain: string;
  timing: AgentTiming;
  log(text: string): void;
}

export interface AgentTiming {
  /**
   * How long a disconnected laptop's routes are kept for it to reconnect. A new agent pod keeps the Services that it
   * finds diverted for the same time, so that laptops can declare their routes again.
   */
  graceMs: number;
  /**
   * How long the agent probes a newly diverted Service. If no probe has arrived by then, the diversion is rolled back.
   */
  probeMs: number;
  /** How long a diversion waits for its first routers. This includes pulling their images. */
  attachMs: number;
  /** How long the agent keeps listening after it has restored a Service, for nodes whose kube-proxy is behind. */
  lingerMs: number;
  /** How long every node's kube-proxy is given to act on a change. */
  settleMs: number;
  /** How long an agent that is shutting down waits for the next agent pod to take its Services. */
  handOverMs: number;
  /** How long it then waits for open requests to end. */
  drainMs: number;
}

export const AGENT_TIMING: AgentTiming = {
  graceMs: 30_000,
  probeMs: 10_000,
  attachMs: 60_000,
  lingerMs: 30_000,
  settleMs: 3000,
  handOverMs: 20_000,
  drainMs: 25_000,
};
