// This folder changes the cluster so that a Service's traffic comes to the agent, and changes it back. strategy.ts has
// the interface. pod-strategy.ts implements it with a router in each pod, service-strategy.ts by patching the Service,
// and mesh-strategy.ts by adding matches to a service mesh's routes.

import type { Service } from "../../../shared/kube/objects.ts";
import { isMesh, type Via } from "../../../shared/protocol/tunnel/messages.ts";
import { originName } from "../../../shared/resources/intercept/managed-objects.ts";
import { readUndoRecord, type UndoRecord } from "../../../shared/resources/intercept/undo-record.ts";
import { ServiceListeners } from "../service-listeners.ts";
import { MeshProbe } from "./mesh-probe.ts";
import { MeshStrategy } from "./mesh-strategy.ts";
import { PodStrategy } from "./pod-strategy.ts";
import { ServiceStrategy } from "./service-strategy.ts";
import type { DiversionContext, DiversionStrategy } from "./strategy.ts";

/**
 * Holds the strategies of one Service. Only one is in force: diverting by one first undoes what is left of the others.
 */
export class DiversionStrategies {
  readonly listeners: ServiceListeners;
  readonly pod: PodStrategy;
  readonly #context: DiversionContext;
  readonly #service: ServiceStrategy;
  readonly #mesh: MeshStrategy;

  constructor(context: DiversionContext) {
    const { agent, routes, name, backends } = context;
    const probe = new MeshProbe(name);
    this.#context = context;
    this.listeners = new ServiceListeners(agent, backends, (port) => probe.observe(routes.table(name, port)));
    this.pod = new PodStrategy(context, this.listeners);
    this.#service = new ServiceStrategy(context, this.listeners);
    this.#mesh = new MeshStrategy(context, this.listeners, probe);
  }

  of(via: Via): Omit<DiversionStrategy, "divert" | "restore"> {
    if (via === "pod") return this.pod;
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
    if (via !== "pod") await this.pod.restore();
    if (!isMesh(via)) await this.#mesh.restore();
    if (via === "selector" || via === "slices") return this.#service.divert(service, via, enabled);
    if (readUndoRecord(service) || this.#origin()) await this.#service.restore(service);
    return via === "pod" ? this.pod.divert(service, via, enabled) : this.#mesh.divert(service, via, enabled);
  }

  async restore(service: Service | undefined, via: Via): Promise<boolean> {
    await this.pod.restore();
    if (via === "pod" && !this.undoRecordOf(service) && !this.#origin()) return true;
    return (await this.#mesh.restore()) && this.#service.restore(service);
  }

  /**
   * Returns the port of its own that the agent must dial in place of this Service port, if any. See `withMeshBypass`.
   */
  directPort(port: number): number | undefined {
    return this.#mesh.directPort(port);
  }

  close(): void {
    this.pod.close();
    this.#mesh.close();
    this.listeners.close();
  }

  #origin(): Service | undefined {
    const { cache, name } = this.#context;
    return cache.service(name.namespace, originName(name.service));
  }
}
