import { randomInt } from "node:crypto";
import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import type { AgentNetwork, NetworkListener, SocketAddress } from "../../agent/agent.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
import type { ObjectStore } from "./object-store.ts";
import { destinationsOf, resolveClusterName } from "./service-network.ts";

const LOOPBACK = "127.0.0.1";

const ignoreSocketError = ignoreError("using a sample pod's connection");

/** The network state that all pods of one sample cluster share. */
export class ClusterNetwork {
  /** Maps each made-up `podIP:port` to the real loopback port that listens for it. */
  readonly ports = new Map<string, number>();
  /** Maps each outgoing socket to the IP of the pod that opened it, until the other end has accepted the connection. */
  readonly callers = new Map<Socket, string>();
  readonly store: ObjectStore;

  constructor(store: ObjectStore) {
    this.store = store;
  }

  /** Returns the made-up IP of the pod that opened an accepted connection, and forgets it. */
  claimCaller(accepted: Socket): string | undefined {
    for (const [socket, address] of this.callers) {
      if (socket.localPort !== accepted.remotePort) continue;
      this.callers.delete(socket);
      return address;
    }
    return undefined;
  }
}

/** The network of one sample pod. The addresses are made up, but the sockets are real and all use 127.0.0.1. */
export class PodNetwork implements AgentNetwork {
  readonly address: string;
  readonly #clusterNetwork: ClusterNetwork;
  readonly #namespace: string;
  readonly #listeners = new Map<string, NetworkListener>();
  readonly #sockets = new Set<Socket>();
  #closed = false;

  constructor(clusterNetwork: ClusterNetwork, namespace: string, address: string) {
    this.address = address;
    this.#clusterNetwork = clusterNetwork;
    this.#namespace = namespace;
  }

  async resolve(host: string): Promise<string[]> {
    const addresses = resolveClusterName(this.#clusterNetwork.store, this.#namespace, host);
    if (addresses.length === 0) throw systemError("getaddrinfo", "ENOTFOUND", host);
    return addresses;
  }

  /** This needs no timeout, because a loopback connection is accepted or refused immediately. */
  async connect(to: SocketAddress): Promise<Socket> {
    const choices = destinationsOf(this.#clusterNetwork.store, to);
    const chosen = choices[randomInt(choices.length || 1)];
    const port = chosen && this.#clusterNetwork.ports.get(`${chosen.address}:${chosen.port}`);
    if (!port || this.#closed) throw systemError("connect", "ECONNREFUSED", `${to.address}:${to.port}`);

    const socket = this.#track(connect({ host: LOOPBACK, port, allowHalfOpen: true, noDelay: true }));
    this.#clusterNetwork.callers.set(socket, this.address);
    await new Promise((resolve, reject) => {
      socket.once("connect", resolve).once("error", reject);
      socket.once("close", () => reject(systemError("connect", "ECONNRESET", `${to.address}:${to.port}`)));
    });
    return withAddresses(socket, { localAddress: this.address, remoteAddress: to.address, remotePort: to.port });
  }

  /** Resolves a name and connects to it, as a program in the pod would. */
  async dial(host: string, port: number): Promise<Socket> {
    const [address = ""] = await this.resolve(host);
    return this.connect({ address, port });
  }

  async listen(port: number, accept: (socket: Socket) => void): Promise<NetworkListener> {
    const where = `${this.address}:${port}`;
    const server = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
      const remoteAddress = this.#clusterNetwork.claimCaller(socket) ?? LOOPBACK;
      accept(withAddresses(this.#track(socket), { localAddress: this.address, localPort: port, remoteAddress }));
    });
    await once(server.listen(0, LOOPBACK), "listening");
    try {
      const listener = this.#bind(`TCP ${where}`, () => {
        this.#clusterNetwork.ports.delete(where);
        server.close();
      });
      this.#clusterNetwork.ports.set(where, (server.address() as AddressInfo).port);
      return listener;
    } catch (error) {
      server.close();
      throw error;
    }
  }

  /** Only reserves the port. The sample's pods have no way to send UDP, so no datagram ever arrives. */
  async relayUdp(port: number): Promise<NetworkListener> {
    return this.#bind(`UDP ${this.address}:${port}`, () => {});
  }

  /** Closes every listener and connection, as happens when a pod is killed. */
  close(): void {
    this.#closed = true;
    for (const listener of this.#listeners.values()) listener.close();
    for (const socket of this.#sockets) socket.destroy();
  }

  #bind(name: string, release: () => void): NetworkListener {
    if (this.#closed) throw systemError("listen", "EADDRNOTAVAIL", name);
    if (this.#listeners.has(name)) throw systemError("listen", "EADDRINUSE", name);
    const listener: NetworkListener = {
      close: () => {
        if (this.#listeners.get(name) !== listener) return;
        this.#listeners.delete(name);
        release();
      },
    };
    this.#listeners.set(name, listener);
    return listener;
  }

  /**
   * Tracks a socket and handles its errors. All pods share this process, so an unhandled error in one would crash them
   * all.
   */
  #track(socket: Socket): Socket {
    this.#sockets.add(socket);
    return socket.on("error", ignoreSocketError).once("close", () => {
      this.#sockets.delete(socket);
      this.#clusterNetwork.callers.delete(socket);
    });
  }
}

type SocketAddresses = Partial<Pick<Socket, "localAddress" | "localPort" | "remoteAddress" | "remotePort">>;

/** Makes a socket report the made-up cluster addresses, so that routes which match on the caller's address work. */
function withAddresses(socket: Socket, addresses: SocketAddresses): Socket {
  for (const [name, value] of Object.entries(addresses))
    Object.defineProperty(socket, name, { value, configurable: true });
  return socket;
}

function systemError(call: string, code: string, subject: string): Error {
  return Object.assign(new Error(`${call} ${code} ${subject}`), { code });
}
