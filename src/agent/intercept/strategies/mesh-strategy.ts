import { createHash } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import { ENDPOINT_SLICES, type KubeObject, PODS, SERVICES, type Service } from "../../../shared/kube/objects.ts";
import type { MeshVia } from "../../../shared/protocol/tunnel/messages.ts";
import { entryName, entryService, entrySlice, roleOf } from "../../../shared/resources/intercept/managed-objects.ts";
import { meshConditionsOf } from "../../../shared/resources/intercept/mesh/conditions.ts";
import {
  applyMeshEdits,
  findEntryService,
  MESH_KINDS,
  meshOfEntry,
  removeMeshMatches,
} from "../../../shared/resources/intercept/mesh/mesh.ts";
import type { MeshKind, MeshRouting } from "../../../shared/resources/intercept/mesh/mesh-kind.ts";
import { declaredProtocol } from "../../../shared/resources/intercept/service-ports.ts";
import { lastWriter } from "../../../shared/resources/intercept/service-spec.ts";
import { readUndoRecord, UNDO_ANNOTATION, type UndoRecord } from "../../../shared/resources/intercept/undo-record.ts";
import { eventually, pause } from "../../../shared/util/async.ts";
import { UserError } from "../../../shared/util/errors.ts";
import type { AgentContext } from "../../context.ts";
import type { ServiceBackends } from "../backends.ts";
import { divertedByOtherAgentError } from "../preflight.ts";
import { meshOf } from "../preflight-issues.ts";
import { isSamePort } from "../routes.ts";
import type { ServiceListeners } from "../service-listeners.ts";
import { deleteOtherSlices, writeSlices } from "./managed-object-writes.ts";
import { type MeshProbe, probeCondition } from "./mesh-probe.ts";
import { slicesOfRunningPeers } from "./service-planners.ts";
import type {
  DiversionContext,
  DiversionPhase,
  DiversionRevert,
  DiversionStrategy,
  VerifyOptions,
  VerifyResult,
} from "./strategy.ts";

const NOT_PROBED = "The agent is outside the mesh and cannot probe it, and no keyed request has come through it yet.";
const NOT_ARRIVED = "Neither the agent's probe nor a keyed request has come through the mesh yet.";

/** Leaves the Service alone, and has a mesh send the requests that routes take to an entry Service of ours. */
export class MeshStrategy implements DiversionStrategy<MeshVia> {
  readonly hasFallback = false;
  readonly #context: DiversionContext;
  readonly #listeners: ServiceListeners;
  readonly #probe: MeshProbe;
  /** The kind that we may have written to, and the end of our watch on it. */
  #inUse: { via: MeshVia; watch: AbortController } | undefined;
  /** What we wrote last. `entered` holds the uid of each of the user's objects that got matches. */
  #written: { demand: ReturnType<typeof desiredRouting>; record: UndoRecord; entered: string[] } | undefined;
  #revert: DiversionRevert | undefined;
  #isInMesh: boolean | undefined;

  constructor(site: DiversionContext, front: ServiceListeners, witness: MeshProbe) {
    this.#context = site;
    this.#listeners = front;
    this.#probe = witness;
  }

  listen(service: Service): Promise<UndoRecord["ports"]> {
    const ports = service.spec.ports.filter(({ protocol }) => protocol === "TCP");
    return this.#listeners.open(ports, this.#context.backends.undoRecordOf(service));
  }

  async divert(service: Service, via: MeshVia, enabled: boolean): Promise<boolean> {
    const { agent: setting, backends, name } = this.#context;
    const { cluster, pod } = setting;
    const kind = MESH_KINDS[via];
    const demand = desiredRouting(this.#context, service);
    let entry = await readEntry(setting, service);
    if ((this.#inUse?.via ?? meshOfEntry(entry) ?? via) !== via) entry = await this.restore().then(() => undefined);
    const objects = await cluster.list(kind.resource, { namespace: name.namespace });
    const edits = kind.plan(objects, demand);

    const ports = await this.listen(service);
    const record: UndoRecord = { version: 1, agent: pod.namespace, via, enabled, selector: {}, ports };
    await this.#startWatching(via);
    await writeEntry(setting, backends, service, record, entry);
    if (!this.#written && !(await this.#mayWriteMatches())) return false;

    const isNew = this.#noticeRevert(kind, objects) || !this.#written;
    if (isNew) this.#probe.hasProof = false;
    await applyMeshEdits(cluster, kind, name.namespace, edits);
    const after = edits.length > 0 ? await cluster.list(kind.resource, { namespace: name.namespace }) : objects;
    this.#written = {
      demand,
      record,
      entered: kind.editedUserObjects(after, name.service).map(({ metadata }) => metadata.uid),
    };
    return isNew;
  }

  /** Only an agent that is in the mesh itself can probe it. A mesh that fails the probe may still serve other callers. */
  async verify({ isWanted }: VerifyOptions): Promise<VerifyResult> {
    const { network, timing, clusterDomain } = this.#context.agent;
    const { service, namespace } = this.#context.name;
    for (const deadline = performance.now() + timing.probeMs; this.#isInMesh && performance.now() < deadline; ) {
      const demand = this.#written?.demand;
      const [address, port] = [demand?.service.spec.clusterIP, demand?.ports[0]?.port];
      if (!isWanted() || !demand || !address || !port) break;
      const host = `${service}.${namespace}.svc.${clusterDomain}:${port}`;
      if (await this.#probe.probeArrives(network, { address, port }, host, demand.edition)) break;
    }
    if (!this.#written) return undefined;
    return this.#probe.hasProof ? "active" : "unverified";
  }

  state(phase: DiversionPhase, problem: string | undefined): ReturnType<DiversionStrategy["state"]> {
    if (problem !== undefined || (phase !== "active" && phase !== "unverified")) return undefined;
    if (this.#probe.hasProof) return { state: "active" };
    return { state: "unverified", reason: this.#isInMesh ? NOT_ARRIVED : NOT_PROBED };
  }

  /** Tells of each revert once, in the round after the one that mended it. */
  revertOf(): DiversionRevert | undefined {
    const revert = this.#revert;
    this.#revert = undefined;
    return revert;
  }

  /** The entry stays a little longer than the matches, for proxies that hear of it late. */
  async restore(): Promise<true> {
    const { agent: setting, backends, name } = this.#context;
    if (!this.#inUse && !backends.entry) return true;
    const entry = await findEntryService(setting.cluster, name);
    const via = meshOfEntry(entry) ?? this.#inUse?.via;
    this.#written = undefined;
    this.#revert = undefined;
    if (via) await removeMeshMatches(setting.cluster, via, name);
    if (entry) await pause(setting.timing.settleMs / 2);
    if (entry) await setting.cluster.delete(SERVICES, name.namespace, entry.metadata.name);
    this.close();
    return true;
  }

  async withdraw(): Promise<void> {
    const { agent: setting, backends, name } = this.#context;
    if (name.namespace === setting.pod.namespace) return;
    const own = backends.entrySlices.find(({ endpoints }) => endpoints[0]?.targetRef?.name === setting.pod.name);
    if (own) await setting.cluster.delete(ENDPOINT_SLICES, name.namespace, own.metadata.name);
  }

  /** Laptops call through the agent, and no mesh routes the calls of an agent that is outside it. */
  directPort(port: number): number | undefined {
    if (this.#isInMesh || !this.#written?.demand.ports.some((each) => each.port === port)) return undefined;
    const { demand, record } = this.#written;
    const name = demand.service.spec.ports.find((each) => each.port === port && each.protocol === "TCP")?.name ?? "";
    return record.ports.find((each) => each.name === name)?.agentPort;
  }

  close(): void {
    this.#inUse?.watch.abort();
    this.#inUse = undefined;
    this.#probe.isWatching = false;
  }

  async #startWatching(via: MeshVia): Promise<void> {
    if (this.#inUse) return;
    const { agent: setting, name, requeue: poke } = this.#context;
    const { cluster, pod } = setting;
    const self = await cluster.get(PODS, pod.namespace, pod.name);
    this.#isInMesh = self !== undefined && meshOf(self) !== undefined;
    const watch = new AbortController();
    await cluster.watch(MESH_KINDS[via].resource, { namespace: name.namespace }, poke, watch.signal);
    this.#inUse = { via, watch };
    this.#probe.isWatching = true;
  }

  /** Matches need an entry that leads here. And a predecessor writes them until it has handed over, or the two would fight. */
  async #mayWriteMatches(): Promise<boolean> {
    const { agent: setting, backends, name } = this.#context;
    const { pod, timing } = setting;
    const isOurs = (): boolean => {
      const ready = backends.agents().filter(({ conditions }) => conditions.ready !== false);
      return ready.length > 0 && ready.every(({ targetRef }) => targetRef?.name === pod.name);
    };
    const hasPeer = (): boolean => backends.agentsExcept(pod.name).length > 0;
    if (await eventually(() => isOurs() || hasPeer(), timing.probeMs)) return isOurs();
    throw new UserError(`Kubernetes did not make the agent the endpoint of ${entryName(name.service)}.`, {
      hint: "Check that its pod is ready: devtunnel agent status",
    });
  }

  #noticeRevert(kind: MeshKind, objects: KubeObject[]): boolean {
    const still = kind.editedUserObjects(objects, this.#context.name.service).map(({ metadata }) => metadata.uid);
    const reverted = objects.find(
      ({ metadata: { uid } }) => this.#written?.entered.includes(uid) && !still.includes(uid),
    );
    if (!reverted) return false;
    this.#revert = { writer: lastWriter(reverted, "http") ?? "something", version: reverted.metadata.resourceVersion };
    return true;
  }
}

/** What the routes ask of a mesh. Those of a laptop that is away count too, so that a reconnect rewrites nothing. */
export function desiredRouting(
  { agent: setting, routes, name }: DiversionContext,
  service: Service,
): MeshRouting & { edition: string } {
  const ports = service.spec.ports.flatMap((each) => {
    const { port, protocol } = each;
    const held = routes.list().filter(({ spec }) => protocol === "TCP" && isSamePort(spec, { ...name, port }));
    const tapped = protocol === "TCP" ? routes.taps.meshRulesFor({ ...name, port }, routes.list()) : [];
    if (held.length + tapped.length === 0) return [];
    if (declaredProtocol(each) === "other") {
      throw new UserError(
        `Port ${port} of ${name.service} does not look like plain HTTP, so a mesh cannot match on it.`,
        { hint: "Give it the appProtocol http if it is, or divert by --via selector." },
      );
    }
    return { port, conditions: meshConditionsOf([...held, ...tapped]) };
  });
  const edition = createHash("sha256").update(JSON.stringify(ports)).digest("hex").slice(0, 8);
  const { pod, clusterDomain } = setting;
  return { service, agent: pod.namespace, clusterDomain, ports, probe: probeCondition(edition), edition };
}

/** Throws if the Service that has the entry's name is not this agent's to write. */
export async function readEntry({ cluster, pod }: AgentContext, service: Service): Promise<Service | undefined> {
  const { namespace, name } = service.metadata;
  const entry = await cluster.get(SERVICES, namespace, entryName(name));
  if (entry && roleOf(entry) !== "entry") {
    throw new UserError(`Diverting ${name} needs the name ${entry.metadata.name}, which another Service has.`);
  }
  const record = entry && readUndoRecord(entry);
  if (record && record.agent !== pod.namespace) throw divertedByOtherAgentError(service, record);
  return entry;
}

/** A selector cannot reach into another namespace, so there each agent pod has a slice. */
export async function writeEntry(
  setting: AgentContext,
  backends: ServiceBackends,
  service: Service,
  record: UndoRecord,
  found: Service | undefined,
): Promise<void> {
  const { cluster, pod } = setting;
  const { namespace, name } = service.metadata;
  const wanted = entryService(service, record);
  const { annotations } = wanted.metadata;
  const entry = found ?? (await cluster.create(SERVICES, namespace, wanted));
  const hasRecord = entry.metadata.annotations[UNDO_ANNOTATION] === annotations[UNDO_ANNOTATION];
  if (!hasRecord || !isDeepStrictEqual(entry.spec.ports, wanted.spec.ports)) {
    await cluster.patch(SERVICES, namespace, entry.metadata.name, { metadata: { annotations }, spec: wanted.spec });
  }
  if (namespace === pod.namespace) return;
  const existing = backends.entrySlices;
  const slices = [entrySlice(name, entry, record, pod), ...(await slicesOfRunningPeers(setting, existing))];
  await writeSlices(cluster, namespace, slices, existing);
  await deleteOtherSlices(cluster, namespace, slices, existing);
}
