import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { READY_PORT, TUNNEL_PORT } from "../../shared/kube/agent-constants.ts";
import type { ServicePort } from "../../shared/kube/objects.ts";
import { PortRouter, type PortRouterOptions } from "../../shared/net/http/port-router.ts";
import type { UndoRecord } from "../../shared/resources/intercept/undo-record.ts";
import { codeOf, UserError } from "../../shared/util/errors.ts";
import { queue } from "../../shared/util/serial.ts";
import type { AgentContext, NetworkListener, SocketAddress } from "../context.ts";
import type { ServiceBackends } from "./backends.ts";

export type ListenerTable = ReturnType<PortRouterOptions["table"]>;
type PortMapping = UndoRecord["ports"][number];

interface PortListener extends PortMapping {
  /** The port number that the Service exposes. */
  port: number;
  listener: NetworkListener;
  router: PortRouter | undefined;
}

// The agent listens on a spare port when it cannot use the pods' own port number. The range ends below the one from
// which Linux picks the ports of outgoing connections.
const FIRST_SPARE_PORT = 20_000;
const LAST_SPARE_PORT = 32_000;

/**
 * The agent's listeners for one diverted Service. Every port of the Service needs one, even a port without routes,
 * because its traffic comes to the agent too. TCP goes through a router, and UDP straight on to the real pods.
 */
export class ServiceListeners {
  /** Counts the connections that ended without sending a byte, which is how the agent recognizes its own probes. */
  emptyConnections = 0;
  readonly #context: AgentContext;
  readonly #backends: ServiceBackends;
  readonly #table: (port: number) => ListenerTable;
  readonly #ports: PortListener[] = [];
  /** For each port of the Service, this routes the requests that come from routers in its pods. */
  readonly #fromRouters = new Map<number, PortRouter>();
  readonly #seen = new Map<number, number>();
  readonly #enqueue = queue();
  #draining = false;

  constructor(context: AgentContext, backends: ServiceBackends, table: (port: number) => ListenerTable) {
    this.#context = context;
    this.#backends = backends;
    this.#table = table;
  }

  /**
   * Listens for each of `ports`, and resolves to their mappings in the same order. It prefers the agent port that
   * `record` names, since callers may already be sent there, and then the pods' own number, which leaves `targetPort`
   * unchanged.
   */
  open(ports: ServicePort[], record: UndoRecord | undefined): Promise<PortMapping[]> {
    return this.#enqueue(() => this.#open(ports, record));
  }

  async #open(ports: ServicePort[], record: UndoRecord | undefined): Promise<PortMapping[]> {
    const opened: PortMapping[] = [];
    for (const { name = "", protocol, port, targetPort = port } of ports) {
      const isThis = (each: PortMapping): boolean =>
        each.name === name && each.protocol === protocol && each.targetPort === targetPort;
      const preferred = [record?.ports.find(isThis)?.agentPort, targetPort].filter((each) => typeof each === "number");
      const portListener =
        this.#ports.find(isThis) ?? (await this.#listenFor({ name, protocol, targetPort }, port, preferred));
      portListener.port = port;
      opened.push({ name, protocol, targetPort, agentPort: portListener.agentPort });
    }
    return opened;
  }

  /** Takes the requests that a router has passed on. Those that no route takes after all go back to the router's pod. */
  acceptFromRouter(port: number, stream: Duplex, client: string, dialApplication: () => Promise<Duplex>): void {
    const router = this.#fromRouters.get(port) ?? this.#newPortRouter(() => port, dialApplication);
    this.#fromRouters.set(port, router);
    router.acceptStream(stream, client, dialApplication);
  }

  count(port: number, requests: number): void {
    this.#seen.set(port, this.seen(port) + requests);
  }

  /** Counts the requests so far to one port of the Service, or to all of them. */
  seen(port?: number): number {
    return port === undefined ? sum([...this.#seen.values()]) : (this.#seen.get(port) ?? 0);
  }

  /**
   * While this is set, each caller is asked to close its connection after the response, so that it dials the Service
   * again.
   */
  set draining(draining: boolean) {
    if (draining === this.#draining) return;
    this.#draining = draining;
    for (const router of this.#portRouters) router.draining = draining;
  }

  get connections(): number {
    return sum(this.#portRouters.map(({ connections }) => connections));
  }

  get busy(): number {
    return sum(this.#portRouters.map(({ busy }) => busy));
  }

  closeIdle(): void {
    for (const router of this.#portRouters) router.closeIdle();
  }

  close(): void {
    for (const router of this.#portRouters) router.close();
    for (const { listener } of this.#ports.splice(0)) listener.close();
  }

  get #portRouters(): PortRouter[] {
    return [...this.#ports.flatMap(({ router }) => router ?? []), ...this.#fromRouters.values()];
  }

  #newPortRouter(port: () => number, dialPods: () => Promise<Duplex>): PortRouter {
    const router = new PortRouter({
      table: () => this.#table(port()),
      dialPods,
      onRequest: () => this.count(port(), 1),
      log: this.#context.log,
    });
    router.draining = this.#draining;
    return router;
  }

  async #listenFor(wanted: Omit<PortMapping, "agentPort">, port: number, preferred: number[]): Promise<PortListener> {
    const { name, protocol } = wanted;
    const { network } = this.#context;
    const portListener: PortListener = {
      ...wanted,
      port,
      agentPort: 0,
      listener: { close: () => {} },
      router: undefined,
    };
    const isCurrent = (to: SocketAddress): boolean =>
      this.#backends.addresses(name).some(({ address }) => address === to.address);
    let listen = (agentPort: number): Promise<NetworkListener> =>
      network.relayUdp(agentPort, () => this.#backends.pick(name), isCurrent);
    if (protocol === "TCP") {
      const router = this.#newPortRouter(
        () => portListener.port,
        () => this.#backends.connect(name),
      );
      portListener.router = router;
      listen = (agentPort) => network.listen(agentPort, (socket) => this.#accept(socket, router));
    }

    for (const agentPort of candidatePorts(preferred)) {
      try {
        portListener.listener = await listen(agentPort);
      } catch (error) {
        if (codeOf(error) === "EADDRINUSE" || codeOf(error) === "EACCES") continue;
        throw error;
      }
      portListener.agentPort = agentPort;
      this.#ports.push(portListener);
      return portListener;
    }
    throw new UserError("The agent has no free port left.");
  }

  #accept(socket: Socket, router: PortRouter): void {
    socket.once("end", () => {
      if (socket.bytesRead === 0) this.emptyConnections++;
    });
    router.accept(socket);
  }
}

/**
 * Yields the ports to try: the preferred ones, then the spare ones from a random start. The random start makes it
 * unlikely to reuse a port that another Service has just given up, while some node still sends its callers there.
 */
function* candidatePorts(preferred: number[]): Generator<number> {
  yield* preferred.filter((port) => port !== TUNNEL_PORT && port !== READY_PORT);
  const count = LAST_SPARE_PORT - FIRST_SPARE_PORT;
  const start = Math.floor(Math.random() * count);
  for (let step = 0; step < count; step++) yield FIRST_SPARE_PORT + ((start + step) % count);
}

function sum(numbers: number[]): number {
  return numbers.reduce((total, each) => total + each, 0);
}
