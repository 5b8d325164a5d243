import type { Socket as UdpSocket } from "node:dgram";
import type { Socket } from "node:net";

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
