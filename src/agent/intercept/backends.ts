import type { Socket } from "node:net";
import type { Endpoint, EndpointSlice, Service } from "../../shared/kube/objects.ts";
import { entryName, isAgentEndpoint, originName, roleOf } from "../../shared/resources/intercept/managed-objects.ts";
import { readUndoRecord, type UndoRecord } from "../../shared/resources/intercept/undo-record.ts";
import { logIgnored } from "../../shared/util/debug-log.ts";
import { UserError } from "../../shared/util/errors.ts";
import type { ClusterCache } from "../cluster-cache.ts";
import type { AgentNetwork, SocketAddress } from "../context.ts";

const CONNECT_MS = 3000;
const MAX_TRIES = 4;

/**
 * Reads the cached EndpointSlices of one Service to tell where its real pods are, and which agent pods are among its
 * endpoints. It also balances the requests that no route takes across the real pods.
 */
export class ServiceBackends {
  readonly #cache: ClusterCache;
  readonly #network: AgentNetwork;
  readonly #namespace: string;
  readonly #service: string;
  #serviceSlices: EndpointSlice[] = [];
  #entrySlices: EndpointSlice[] = [];
  #podSlices: EndpointSlice[] = [];
  readonly #byPort = new Map<string, SocketAddress[]>();
  #nextIndex = 0;

  constructor(cache: ClusterCache, network: AgentNetwork, namespace: string, service: string) {
    this.#cache = cache;
    this.#network = network;
    this.#namespace = namespace;
    this.#service = service;
    this.refresh();
  }

  /**
   * Re-reads the cache. The real pods are in the origin Service's slices while the Service is diverted, and otherwise
   * in its own. When neither lists them, the last known pods are kept, or else those of the fallback slices are used.
   */
  refresh(): void {
    this.#serviceSlices = this.#cache.slices(this.#namespace, this.#service);
    this.#entrySlices = this.entry ? this.#cache.slices(this.#namespace, entryName(this.#service)) : [];
    const origin = this.#cache.slices(this.#namespace, originName(this.#service));
    const own = this.#serviceSlices.filter((slice) => !roleOf(slice));
    const isDiverted = this.#serviceSlices.some(({ endpoints }) => endpoints.some(isAgentEndpoint));
    if (origin.length > 0) this.#podSlices = origin;
    else if (!isDiverted) this.#podSlices = own;
    else if (this.#podSlices.length === 0) this.#podSlices = this.managedSlices("fallback");
    this.#byPort.clear();
  }

  /** The slices that hold the real pods. */
  get slices(): EndpointSlice[] {
    return this.#podSlices;
  }

  /** The entry Service, through which a mesh sends requests to the agent. It exists only when diverting by a mesh. */
  get entry(): Service | undefined {
    const entry = this.#cache.service(this.#namespace, entryName(this.#service));
    return entry && roleOf(entry) === "entry" ? entry : undefined;
  }

  get entrySlices(): EndpointSlice[] {
    return this.#entrySlices;
  }

  /** Reads the undo record from the Service or, when diverting by a mesh, from its entry Service. */
  undoRecordOf(service: Service): UndoRecord | undefined {
    const { entry } = this;
    return readUndoRecord(service) ?? (entry && readUndoRecord(entry));
  }

  managedSlices(role: "fallback" | "detour"): EndpointSlice[] {
    return this.#serviceSlices.filter((slice) => roleOf(slice) === role);
  }

  /** Lists the agent pods among the endpoints of the Service and of its entry Service. */
  agents(): Endpoint[] {
    return [...this.#serviceSlices, ...this.#entrySlices].flatMap(({ endpoints }) => endpoints.filter(isAgentEndpoint));
  }

  agentsExcept(pod: string): Endpoint[] {
    return this.agents().filter(({ targetRef }) => targetRef?.name !== pod);
  }

  /** Lists the endpoints that Kubernetes derived from the Service's selector, leaving out the slices that we wrote. */
  selectedEndpoints(): Endpoint[] {
    return this.#serviceSlices.flatMap((slice) => (roleOf(slice) ? [] : slice.endpoints));
  }

  /**
   * Lists the pods to use for a port, as kube-proxy would: the ready ones, or else those that are terminating but
   * serving.
   */
  addresses(portName: string): SocketAddress[] {
    let addresses = this.#byPort.get(portName);
    if (!addresses) {
      const ready = this.#addressesWhere(portName, ({ conditions }) => conditions.ready !== false);
      addresses =
        ready.length > 0
          ? ready
          : this.#addressesWhere(
              portName,
              ({ conditions }) => conditions.serving === true && conditions.terminating === true,
            );
      this.#byPort.set(portName, addresses);
    }
    return addresses;
  }

  pick(portName: string): SocketAddress | undefined {
    const addresses = this.addresses(portName);
    return addresses[this.#nextIndex++ % addresses.length];
  }

  /**
   * Connects to the next pod in turn. A pod that has just ended may still be listed, so a failed dial tries another.
   */
  async connect(portName: string): Promise<Socket> {
    let failure: unknown = new UserError(`The Service ${this.#service}.${this.#namespace} has no ready pod.`);
    const first = this.#nextIndex++;
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const addresses = this.addresses(portName);
      const address = addresses[(first + tries) % addresses.length];
      if (!address || tries >= addresses.length) break;
      try {
        return await this.#network.connect(address, CONNECT_MS);
      } catch (error) {
        logIgnored("dialling one of a Service's pods", error);
        failure = error;
      }
    }
    throw failure;
  }

  #addressesWhere(portName: string, isUsable: (endpoint: Endpoint) => boolean): SocketAddress[] {
    return this.#podSlices.flatMap(({ ports, endpoints }) => {
      const port = ports.find(({ name }) => name === portName)?.port;
      if (!port) return [];
      return endpoints.filter(isUsable).flatMap(({ addresses: [address] }) => (address ? { address, port } : []));
    });
  }
}
