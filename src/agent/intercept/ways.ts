import type { Service } from "../../shared/kube/objects.ts";
import { isMesh, type Via } from "../../shared/protocol/tunnel/messages.ts";
import { originName } from "../../shared/resources/intercept/companions.ts";
import { readUndoRecord, type UndoRecord } from "../../shared/resources/intercept/undo-record.ts";
import { Front } from "./front.ts";
import { ByMesh } from "./mesh/by-mesh.ts";
import { MeshWitness } from "./mesh/witness.ts";
import { ByService } from "./service/by-service.ts";
import type { Site, Way } from "./way.ts";

/** The ways of one Service. Only one is in force: taking one up undoes what is left of the other. */
export class Ways {
  readonly front: Front;
  readonly #site: Site;
  readonly #byService: ByService;
  readonly #byMesh: ByMesh;

  constructor(site: Site) {
    const { setting, routes, name, backends } = site;
    const witness = new MeshWitness(name);
    this.#site = site;
    this.front = new Front(setting, backends, (port) => witness.watching(routes.table(name, port)));
    this.#byService = new ByService(site, this.front);
    this.#byMesh = new ByMesh(site, this.front, witness);
  }

  of(via: Via): Omit<Way, "divert" | "restore"> {
    return isMesh(via) ? this.#byMesh : this.#byService;
  }

  /** What the cluster says of who has diverted the Service, and how. */
  recordOf(service: Service | undefined): UndoRecord | undefined {
    return service && this.#site.backends.recordOf(service);
  }

  /** Serves the ports that an earlier agent has sent callers to. */
  async listenAsFound(service: Service | undefined): Promise<void> {
    const [record, origin] = [this.recordOf(service), this.#origin()];
    if (service && record) await this.of(record.via).listen(service);
    else if (service && origin) await this.#byService.listenAsBefore(service, origin);
  }

  async divert(service: Service, via: Via, enabled: boolean): Promise<boolean> {
    if (!isMesh(via)) {
      await this.#byMesh.restore();
      return this.#byService.divert(service, via, enabled);
    }
    if (readUndoRecord(service) || this.#origin()) await this.#byService.restore(service);
    return this.#byMesh.divert(service, via, enabled);
  }

  async restore(service: Service | undefined): Promise<boolean> {
    return (await this.#byMesh.restore()) && this.#byService.restore(service);
  }

  /** Where the agent itself must dial a port of the Service for its routes to apply, if not at the Service. */
  shortcut(port: number): number | undefined {
    return this.#byMesh.shortcut(port);
  }

  close(): void {
    this.#byMesh.close();
    this.front.close();
  }

  #origin(): Service | undefined {
    const { view, name } = this.#site;
    return view.service(name.namespace, originName(name.service));
  }
}
