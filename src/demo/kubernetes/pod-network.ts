import { randomInt } from "node:crypto";
import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import type { AgentNetwork, NetworkListener, SocketAddress } from "../../agent/agent.ts";
import type { ObjectStore } from "./object-store.ts";
import { destinationsOf, lookUp } from "./service-network.ts";

const LOOPBACK = "127.0.0.1";

/** What the pods of one cluster share. */
export class ClusterNetwork {
  /** The loopback port behind each `podIP:port`. */
  readonly ports = new Map<string, number>();
  /** The pod that each connection comes from, until it is accepted. */
  readonly callers = new Map<Socket, string>();
  readonly store: ObjectStore;

  constructor(store: ObjectStore) {
    this.store = store;
  }

  /** The made-up address of the pod that opened an accepted connection. */
  claimCaller(accepted: Socket): string | undefined {
    for (const [socket, address] of this.callers) {
      if (socket.localPort !== accepted.remotePort) continue;
      this.callers.delete(socket);
      return address;
    }
    return undefined;
  }
}

/** One pod's network. Its addresses are made up; its sockets are real, and never leave 127.0.0.1. */
export class PodNetwork implements AgentNetwork {
  readonly address: string;
  readonly #fabric: ClusterNetwork;
  readonly #namespace: string;
  readonly #listeners = new Map<string, NetworkListener>();
  readonly #sockets = new Set<Socket>();
  #closed = false;

  constructor(fabric: ClusterNetwork, namespace: string, address: string) {
    this.address = address;
    this.#fabric = fabric;
    this.#namespace = namespace;
  }

  async resolve(host: string): Promise<string[]> {
    const addresses = lookUp(this.#fabric.store, this.#namespace, host);
    if (addresses.length === 0) throw systemError("getaddrinfo", "ENOTFOUND", host);
    return addresses;
  }

  /** Needs no time limit: on loopback, a connection is taken or refused at once. */
  async connect(to: SocketAddress): Promise<Socket> {
    const choices = destinationsOf(this.#fabric.store, to);
    const chosen = choices[randomInt(choices.length || 1)];
    const port = chosen && this.#fabric.ports.get(`${chosen.address}:${chosen.port}`);
    if (!port || this.#closed) throw systemError("connect", "ECONNREFUSED", `${to.address}:${to.port}`);

    const socket = this.#own(connect({ host: LOOPBACK, port, allowHalfOpen: true, noDelay: true }));
    this.#fabric.callers.set(socket, this.address);
    await new Promise((resolve, reject) => {
      socket.once("connect", resolve).once("error", reject);
      socket.once("close", () => reject(systemError("connect", "ECONNRESET", `${to.address}:${to.port}`)));
    });
    return disguise(socket, { localAddress: this.address, remoteAddress: to.address, remotePort: to.port });
  }

  /** Connects by name, as a program in the pod would. */
  async dial(host: string, port: number): Promise<Socket> {
    const [address = ""] = await this.resolve(host);
    return this.connect({ address, port });
  }

  async listen(port: number, accept: (socket: Socket) => void): Promise<NetworkListener> {
    const where = `${this.address}:${port}`;
    const server = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
      const remoteAddress = this.#fabric.claimCaller(socket) ?? LOOPBACK;
      accept(disguise(this.#own(socket), { localAddress: this.address, localPort: port, remoteAddress }));
    });
    await once(server.listen(0, LOOPBACK), "listening");
    try {
      const listener = this.#bind(`TCP ${where}`, () => {
        this.#fabric.ports.delete(where);
        server.close();
      });
      this.#fabric.ports.set(where, (server.address() as AddressInfo).port);
      return listener;
    } catch (error) {
      server.close();
      throw error;
    }
  }

  /** Only holds the port: a `Network` cannot send datagrams, so in this cluster none ever arrives. */
  async relayUdp(port: number): Promise<NetworkListener> {
    return this.#bind(`UDP ${this.address}:${port}`, () => {});
  }

  /** Ends every listener and connection, as the end of the pod would. */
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

  /** Several pods share this process, so one pod's unhandled socket error must not end the others. */
  #own(socket: Socket): Socket {
    this.#sockets.add(socket);
    return socket
      .on("error", () => {})
      .once("close", () => {
        this.#sockets.delete(socket);
        this.#fabric.callers.delete(socket);
      });
  }
}

type Ends = Partial<Pick<Socket, "localAddress" | "localPort" | "remoteAddress" | "remotePort">>;

/** Makes a socket report the cluster's addresses, so that matching by the caller's address works. */
function disguise(socket: Socket, ends: Ends): Socket {
  for (const [name, value] of Object.entries(ends)) Object.defineProperty(socket, name, { value, configurable: true });
  return socket;
}

function systemError(call: string, code: string, subject: string): Error {
  return Object.assign(new Error(`${call} ${code} ${subject}`), { code });
}
