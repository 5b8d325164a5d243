import type { Service } from "../../../shared/kube/objects.ts";
import { isMesh, type Via } from "../../../shared/protocol/tunnel/messages.ts";
import { originName } from "../../../shared/resources/intercept/managed-objects.ts";
import { readUndoRecord, type UndoRecord } from "../../../shared/resources/intercept/undo-record.ts";
import { ServiceListeners } from "../service-listeners.ts";
import { MeshProbe } from "./mesh-probe.ts";
import { MeshStrategy } from "./mesh-strategy.ts";
import { ServiceStrategy } from "./service-strategy.ts";
import type { DiversionContext, DiversionStrategy } from "./strategy.ts";

/** The ways of one Service. Only one is in force: taking one up undoes what is left of the other. */
export class DiversionStrategies {
  readonly listeners: ServiceListeners;
  readonly #context: DiversionContext;
  readonly #service: ServiceStrategy;
  readonly #mesh: MeshStrategy;

  constructor(site: DiversionContext) {
    const { agent: setting, routes, name, backends } = site;
    const witness = new MeshProbe(name);
    this.#context = site;
    this.listeners = new ServiceListeners(setting, backends, (port) => witness.observe(routes.table(name, port)));
    this.#service = new ServiceStrategy(site, this.listeners);
    this.#mesh = new MeshStrategy(site, this.listeners, witness);
  }

  of(via: Via): Omit<DiversionStrategy, "divert" | "restore"> {
    return isMesh(via) ? this.#mesh : this.#service;
  }

  /** What the cluster says of who has diverted the Service, and how. */
  undoRecordOf(service: Service | undefined): UndoRecord | undefined {
    return service && this.#context.backends.undoRecordOf(service);
  }

  /** Serves the ports that an earlier agent has sent callers to. */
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

  /** Where the agent itself must dial a port of the Service for its routes to apply, if not at the Service. */
  directPort(port: number): number | undefined {
    return this.#mesh.directPort(port);
  }

  close(): void {
    this.#mesh.close();
    this.listeners.close();
  }

  #origin(): Service | undefined {
    const { cache: view, name } = this.#context;
    return view.service(name.namespace, originName(name.service));
  }
}
