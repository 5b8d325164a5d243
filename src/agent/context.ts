import type { Socket as UdpSocket } from "node:dgram";
import type { Socket } from "node:net";
import type { Cluster } from "../shared/kube/cluster.ts";

export interface SocketAddress {
  address: string;
  port: number;
}

export interface DialOptions {
  /** The socket will only be spliced with a stream of the tunnel, which allows a cheaper way to read it. */
  forTunnel?: boolean;
}

export interface NetworkListener {
  /** Stops accepting. Open connections go on. */
  close(): void;
}

/** The pod's network, as the agent uses it. The demo has one of its own, on loopback. */
export interface AgentNetwork {
  /** Rejects with the code ENOTFOUND. An IP address resolves to itself. */
  resolve(host: string): Promise<string[]>;
  /** The socket allows half-close. Rejects with the system's code, or with ETIMEDOUT. */
  connect(to: SocketAddress, timeoutMs: number, use?: DialOptions): Promise<Socket>;
  /** Left out where the network carries no datagrams. */
  connectUdp?(to: SocketAddress): Promise<UdpSocket>;
  /** On the pod's address. Sockets allow half-close. Rejects with EADDRINUSE or EACCES. */
  listen(port: number, accept: (socket: Socket) => void): Promise<NetworkListener>;
  /** Passes each client's datagrams to the address that `pick` gave for it, while that is current, and answers back. */
  relayUdp(
    port: number,
    pick: () => SocketAddress | undefined,
    isCurrent: (to: SocketAddress) => boolean,
  ): Promise<NetworkListener>;
}

/** Where an agent runs: all that it knows of the world. */
export interface AgentContext {
  cluster: Cluster;
  network: AgentNetwork;
  pod: { name: string; namespace: string; uid: string; address: string; node: string };
  /** Whose Services it may divert. */
  namespaces: string[] | "all";
  clusterDomain: string;
  timing: AgentTiming;
  log(text: string): void;
}

export interface AgentTiming {
  /** How long the routes of a laptop that vanished, or the Services of an agent that did, wait for it to return. */
  graceMs: number;
  /** How long a diversion may take to show in probes before it is rolled back. */
  probeMs: number;
  /** How long a port stays open after its Service was restored, for nodes that hear of it late. */
  lingerMs: number;
  /** How long every node's kube-proxy is given to act on a change. */
  settleMs: number;
  /** How long an agent that is shutting down waits for a successor, and then for open requests. */
  handOverMs: number;
  drainMs: number;
}

export const AGENT_TIMING: AgentTiming = {
  graceMs: 30_000,
  probeMs: 10_000,
  lingerMs: 30_000,
  settleMs: 3000,
  handOverMs: 20_000,
  drainMs: 25_000,
};
