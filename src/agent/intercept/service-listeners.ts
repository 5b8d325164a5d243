import type { Socket } from "node:net";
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
  /** The Service's port. */
  port: number;
  listener: NetworkListener;
  router: PortRouter | undefined;
}

// Below the range from which Linux takes the ports of outgoing connections.
const FIRST_SPARE_PORT = 20_000;
const LAST_SPARE_PORT = 32_000;

/** The agent's listeners for one Service: one for each of its ports, routed or not. */
export class ServiceListeners {
  /** Connections that ended without a byte, as probes do. */
  emptyConnections = 0;
  readonly #setting: AgentContext;
  readonly #backends: ServiceBackends;
  readonly #table: (port: number) => ListenerTable;
  readonly #ports: PortListener[] = [];
  readonly #seen = new Map<number, number>();
  readonly #enqueue = queue();
  #draining = false;

  constructor(setting: AgentContext, backends: ServiceBackends, table: (port: number) => ListenerTable) {
    this.#setting = setting;
    this.#backends = backends;
    this.#table = table;
  }

  /**
   * Listens for each port, and says where, in the same order. The port in `record` comes first, since callers may be
   * sent there already; then the pods' own number, which leaves `targetPort` as it is.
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
      const door = this.#ports.find(isThis) ?? (await this.#listenFor({ name, protocol, targetPort }, port, preferred));
      door.port = port;
      opened.push({ name, protocol, targetPort, agentPort: door.agentPort });
    }
    return opened;
  }

  /** Requests to this port of the Service so far, or to any. */
  seen(port?: number): number {
    return port === undefined ? sum([...this.#seen.values()]) : (this.#seen.get(port) ?? 0);
  }

  /** While set, callers are asked to dial again after each answer. */
  set draining(draining: boolean) {
    if (draining === this.#draining) return;
    this.#draining = draining;
    for (const { router } of this.#ports) if (router) router.draining = draining;
  }

  get connections(): number {
    return sum(this.#ports.map(({ router }) => router?.connections ?? 0));
  }

  get busy(): number {
    return sum(this.#ports.map(({ router }) => router?.busy ?? 0));
  }

  closeIdle(): void {
    for (const { router } of this.#ports) router?.closeIdle();
  }

  close(): void {
    for (const { listener, router } of this.#ports.splice(0)) {
      listener.close();
      router?.close();
    }
  }

  async #listenFor(wanted: Omit<PortMapping, "agentPort">, port: number, preferred: number[]): Promise<PortListener> {
    const { name, protocol } = wanted;
    const { network, log } = this.#setting;
    const door: PortListener = { ...wanted, port, agentPort: 0, listener: { close: () => {} }, router: undefined };
    const isCurrent = (to: SocketAddress): boolean =>
      this.#backends.addresses(name).some(({ address }) => address === to.address);
    let listen = (agentPort: number): Promise<NetworkListener> =>
      network.relayUdp(agentPort, () => this.#backends.pick(name), isCurrent);
    if (protocol === "TCP") {
      const router = new PortRouter({
        table: () => this.#table(door.port),
        dialPods: () => this.#backends.connect(name),
        onRequest: () => void this.#seen.set(door.port, this.seen(door.port) + 1),
        log,
      });
      router.draining = this.#draining;
      door.router = router;
      listen = (agentPort) => network.listen(agentPort, (socket) => this.#accept(socket, router));
    }

    for (const agentPort of candidatePorts(preferred)) {
      try {
        door.listener = await listen(agentPort);
      } catch (error) {
        if (codeOf(error) === "EADDRINUSE" || codeOf(error) === "EACCES") continue;
        throw error;
      }
      door.agentPort = agentPort;
      this.#ports.push(door);
      return door;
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
 * Spare ports start at a random one. A port that another Service has just given up is then unlikely to be taken again
 * while some node still sends that Service's callers there.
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
