import { type KubeObject, PODS, SERVICES, type Service, SLICES } from "../../../shared/kube/objects.ts";
import type { MeshVia } from "../../../shared/protocol/tunnel/messages.ts";
import { entryName } from "../../../shared/resources/intercept/companions.ts";
import {
  applyEdits,
  findEntry,
  MESH_KINDS,
  meshOfEntry,
  removeMatches,
} from "../../../shared/resources/intercept/mesh/edits.ts";
import type { MeshKind } from "../../../shared/resources/intercept/mesh/mesh-kind.ts";
import { lastWriter } from "../../../shared/resources/intercept/service-spec.ts";
import type { UndoRecord } from "../../../shared/resources/intercept/undo-record.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { eventually, pause } from "../../../shared/util/waiting.ts";
import type { Front } from "../front.ts";
import { meshOf } from "../obstacles.ts";
import type { Check, Phase, Revert, Site, Verdict, Way } from "../way.ts";
import { demandOf } from "./demand.ts";
import { readEntry, writeEntry } from "./entry-writes.ts";
import type { MeshWitness } from "./witness.ts";

const NOT_PROBED = "The agent is outside the mesh and cannot probe it, and no keyed request has come through it yet.";
const NOT_ARRIVED = "Neither the agent's probe nor a keyed request has come through the mesh yet.";

/** Leaves the Service alone, and has a mesh send the requests that routes take to an entry Service of ours. */
export class ByMesh implements Way<MeshVia> {
  readonly fallback = false;
  readonly #site: Site;
  readonly #front: Front;
  readonly #witness: MeshWitness;
  /** The kind that we may have written to, and the end of our watch on it. */
  #inUse: { via: MeshVia; watch: AbortController } | undefined;
  /** What we wrote last. `entered` holds the uid of each of the user's objects that got matches. */
  #written: { demand: ReturnType<typeof demandOf>; record: UndoRecord; entered: string[] } | undefined;
  #revert: Revert | undefined;
  #isInMesh: boolean | undefined;

  constructor(site: Site, front: Front, witness: MeshWitness) {
    this.#site = site;
    this.#front = front;
    this.#witness = witness;
  }

  listen(service: Service): Promise<UndoRecord["ports"]> {
    const ports = service.spec.ports.filter(({ protocol }) => protocol === "TCP");
    return this.#front.open(ports, this.#site.backends.recordOf(service));
  }

  async divert(service: Service, via: MeshVia, enabled: boolean): Promise<boolean> {
    const { setting, backends, name } = this.#site;
    const { cluster, pod } = setting;
    const kind = MESH_KINDS[via];
    const demand = demandOf(this.#site, service);
    let entry = await readEntry(setting, service);
    if ((this.#inUse?.via ?? meshOfEntry(entry) ?? via) !== via) entry = await this.restore().then(() => undefined);
    const objects = await cluster.list(kind.resource, { namespace: name.namespace });
    const edits = kind.plan(objects, demand);

    const ports = await this.listen(service);
    const record: UndoRecord = { version: 1, agent: pod.namespace, via, enabled, selector: {}, ports };
    await this.#takeUp(via);
    await writeEntry(setting, backends, service, record, entry);
    if (!this.#written && !(await this.#mayBegin())) return false;

    const isNew = this.#noticeRevert(kind, objects) || !this.#written;
    if (isNew) this.#witness.hasProof = false;
    await applyEdits(cluster, kind, name.namespace, edits);
    const after = edits.length > 0 ? await cluster.list(kind.resource, { namespace: name.namespace }) : objects;
    this.#written = { demand, record, entered: kind.entered(after, name.service).map(({ metadata }) => metadata.uid) };
    return isNew;
  }

  /** Only an agent that is in the mesh itself can probe it. A mesh that fails the probe may still serve other callers. */
  async verify({ isWanted }: Check): Promise<Verdict> {
    const { network, timing, clusterDomain } = this.#site.setting;
    const { service, namespace } = this.#site.name;
    for (const deadline = performance.now() + timing.probeMs; this.#isInMesh && performance.now() < deadline; ) {
      const demand = this.#written?.demand;
      const [address, port] = [demand?.service.spec.clusterIP, demand?.ports[0]?.port];
      if (!isWanted() || !demand || !address || !port) break;
      const host = `${service}.${namespace}.svc.${clusterDomain}:${port}`;
      if (await this.#witness.probeArrives(network, { address, port }, host, demand.edition)) break;
    }
    if (!this.#written) return undefined;
    return this.#witness.hasProof ? "active" : "unverified";
  }

  state(phase: Phase, problem: string | undefined): ReturnType<Way["state"]> {
    if (problem !== undefined || (phase !== "active" && phase !== "unverified")) return undefined;
    if (this.#witness.hasProof) return { state: "active" };
    return { state: "unverified", reason: this.#isInMesh ? NOT_ARRIVED : NOT_PROBED };
  }

  /** Tells of each revert once, in the round after the one that mended it. */
  revertOf(): Revert | undefined {
    const revert = this.#revert;
    this.#revert = undefined;
    return revert;
  }

  /** The entry stays a little longer than the matches, for proxies that hear of it late. */
  async restore(): Promise<true> {
    const { setting, backends, name } = this.#site;
    if (!this.#inUse && !backends.entry) return true;
    const entry = await findEntry(setting.cluster, name);
    const via = meshOfEntry(entry) ?? this.#inUse?.via;
    this.#written = undefined;
    this.#revert = undefined;
    if (via) await removeMatches(setting.cluster, via, name);
    if (entry) await pause(setting.timing.settleMs / 2);
    if (entry) await setting.cluster.delete(SERVICES, name.namespace, entry.metadata.name);
    this.close();
    return true;
  }

  async withdraw(): Promise<void> {
    const { setting, backends, name } = this.#site;
    if (name.namespace === setting.pod.namespace) return;
    const own = backends.entrySlices.find(({ endpoints }) => endpoints[0]?.targetRef?.name === setting.pod.name);
    if (own) await setting.cluster.delete(SLICES, name.namespace, own.metadata.name);
  }

  /** Laptops call through the agent, and no mesh routes the calls of an agent that is outside it. */
  shortcut(port: number): number | undefined {
    if (this.#isInMesh || !this.#written?.demand.ports.some((each) => each.port === port)) return undefined;
    const { demand, record } = this.#written;
    const name = demand.service.spec.ports.find((each) => each.port === port && each.protocol === "TCP")?.name ?? "";
    return record.ports.find((each) => each.name === name)?.agentPort;
  }

  close(): void {
    this.#inUse?.watch.abort();
    this.#inUse = undefined;
    this.#witness.isWatching = false;
  }

  async #takeUp(via: MeshVia): Promise<void> {
    if (this.#inUse) return;
    const { setting, name, poke } = this.#site;
    const { cluster, pod } = setting;
    const self = await cluster.get(PODS, pod.namespace, pod.name);
    this.#isInMesh = self !== undefined && meshOf(self) !== undefined;
    const watch = new AbortController();
    await cluster.watch(MESH_KINDS[via].resource, { namespace: name.namespace }, poke, watch.signal);
    this.#inUse = { via, watch };
    this.#witness.isWatching = true;
  }

  /** Matches need an entry that leads here. And a predecessor writes them until it has handed over, or the two would fight. */
  async #mayBegin(): Promise<boolean> {
    const { setting, backends, name } = this.#site;
    const { pod, timing } = setting;
    const isOurs = (): boolean => {
      const ready = backends.agents().filter(({ conditions }) => conditions.ready !== false);
      return ready.length > 0 && ready.every(({ targetRef }) => targetRef?.name === pod.name);
    };
    const hasPeer = (): boolean => backends.agentsBut(pod.name).length > 0;
    if (await eventually(() => isOurs() || hasPeer(), timing.probeMs)) return isOurs();
    throw new UserError(`Kubernetes did not make the agent the endpoint of ${entryName(name.service)}.`, {
      hint: "Check that its pod is ready: devtunnel agent status",
    });
  }

  #noticeRevert(kind: MeshKind, objects: KubeObject[]): boolean {
    const still = kind.entered(objects, this.#site.name.service).map(({ metadata }) => metadata.uid);
    const reverted = objects.find(
      ({ metadata: { uid } }) => this.#written?.entered.includes(uid) && !still.includes(uid),
    );
    if (!reverted) return false;
    this.#revert = { writer: lastWriter(reverted, "http") ?? "something", version: reverted.metadata.resourceVersion };
    return true;
  }
}
