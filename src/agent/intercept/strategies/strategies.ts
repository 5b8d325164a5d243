// This folder changes the cluster so that a Service's traffic comes to the agent, and changes it back. strategy.ts has
// the interface. service-strategy.ts implements it by patching the Service, and mesh-strategy.ts by adding matches to a
// service mesh's routes.
import type { Service } from "../../../shared/kube/objects.ts";
import { isMesh, type Via } from "../../../shared/protocol/tunnel/messages.ts";
import { originName } from "../../../shared/resources/intercept/managed-objects.ts";
import { readUndoRecord, type UndoRecord } from "../../../shared/resources/intercept/undo-record.ts";
import { ServiceListeners } from "../service-listeners.ts";
import { MeshProbe } from "./mesh-probe.ts";
import { MeshStrategy } from "./mesh-strategy.ts";
import { ServiceStrategy } from "./service-strategy.ts";
import type { DiversionContext, DiversionStrategy } from "./strategy.ts";

/**
 * Holds both strategies for one Service. Only one is in force: diverting by one first undoes what is left of the other.
 */
export class DiversionStrategies {
  readonly listeners: ServiceListeners;
  readonly #context: DiversionContext;
  readonly #service: ServiceStrategy;
  readonly #mesh: MeshStrategy;

  constructor(context: DiversionContext) {
    const { agent, routes, name, backends } = context;
    const probe = new MeshProbe(name);
    this.#context = context;
    this.listeners = new ServiceListeners(agent, backends, (port) => probe.observe(routes.table(name, port)));
    this.#service = new ServiceStrategy(context, this.listeners);
    this.#mesh = new MeshStrategy(context, this.listeners, probe);
  }

  of(via: Via): Omit<DiversionStrategy, "divert" | "restore"> {
    return isMesh(via) ? this.#mesh : this.#service;
  }

  /** Reads the undo record, which says which agent has diverted the Service, and how. */
  undoRecordOf(service: Service | undefined): UndoRecord | undefined {
    return service && this.#context.backends.undoRecordOf(service);
  }

  /** Listens on the ports to which an earlier agent pod has pointed the Service's callers. */
  async listenAsFound(service: Service | undefined): Promise<void> {
    const [record, origin] = [this.undoRecordOf(service), this.#origin()];
    if (service && record) await this.of(record.via).listen(service);
    else if (service && origin) await this.#service.listenAsBefore(service, origin);
  }

  async divert(service: Service, via: Via, enabled: boolean): Promise<boolean> {
    if (!isMesh(via)) {
      await this.#mesh.restore();
      return this.#service.divert(service, via, enabled);
    }
    if (readUndoRecord(service) || this.#origin()) await this.#service.restore(service);
    return this.#mesh.divert(service, via, enabled);
  }

  async restore(service: Service | undefined): Promise<boolean> {
    return (await this.#mesh.restore()) && this.#service.restore(service);
  }

  /**
   * Returns the port of its own that the agent must dial in place of this Service port, if any. See `withMeshBypass`.
   */
  directPort(port: number): number | undefined {
    return this.#mesh.directPort(port);
  }

  close(): void {
    this.#mesh.close();
    this.listeners.close();
  }

  #origin(): Service | undefined {
    const { cache, name } = this.#context;
    return cache.service(name.namespace, originName(name.service));
  }
}
