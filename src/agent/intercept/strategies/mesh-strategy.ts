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
import { meshOf } from "../../../shared/resources/router/obstacles.ts";
import { eventually, pause } from "../../../shared/util/async.ts";
import { UserError } from "../../../shared/util/errors.ts";
import type { AgentContext } from "../../context.ts";
import type { ServiceBackends } from "../backends.ts";
import { divertedByOtherAgentError } from "../preflight.ts";
import { isSamePort } from "../route.ts";
import type { ServiceListeners } from "../service-listeners.ts";
import { deleteOtherSlices, nameTakenError, writeSlices } from "./managed-object-writes.ts";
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

/**
 * Diverts by a service mesh (`--via istio` or `--via gateway`). The Service itself is not changed. The agent creates an
 * entry Service that leads to its pod, and adds matches to the mesh's routes that send the routed requests there.
 */
export class MeshStrategy implements DiversionStrategy<MeshVia> {
  readonly hasFallback = false;
  readonly #context: DiversionContext;
  readonly #listeners: ServiceListeners;
  readonly #probe: MeshProbe;
  /** The mesh whose route objects we may have written to, and the controller that stops our watch on them. */
  #inUse: { via: MeshVia; watch: AbortController } | undefined;
  /** What we wrote last. `editedUids` identifies the user's own objects to which we added matches. */
  #written: { routing: ReturnType<typeof desiredRouting>; record: UndoRecord; editedUids: string[] } | undefined;
  #revert: DiversionRevert | undefined;
  #isInMesh: boolean | undefined;

  constructor(context: DiversionContext, listeners: ServiceListeners, probe: MeshProbe) {
    this.#context = context;
    this.#listeners = listeners;
    this.#probe = probe;
  }

  listen(service: Service): Promise<UndoRecord["ports"]> {
    const ports = service.spec.ports.filter(({ protocol }) => protocol === "TCP");
    return this.#listeners.open(ports, this.#context.backends.undoRecordOf(service));
  }

  async divert(service: Service, via: MeshVia, enabled: boolean): Promise<boolean> {
    const { agent, backends, name } = this.#context;
    const { cluster, pod } = agent;
    const kind = MESH_KINDS[via];
    const routing = desiredRouting(this.#context, service);
    let entry = await readEntry(agent, service);
    if ((this.#inUse?.via ?? meshOfEntry(entry) ?? via) !== via) entry = await this.restore().then(() => undefined);
    const objects = await cluster.list(kind.resource, { namespace: name.namespace });
    const edits = kind.plan(objects, routing);

    const ports = await this.listen(service);
    const record: UndoRecord = { version: 1, agent: pod.namespace, via, enabled, selector: {}, ports };
    await this.#startWatching(via);
    await writeEntry(agent, backends, service, record, entry);
    if (!this.#written && !(await this.#mayWriteMatches())) return false;

    const isNew = this.#noticeRevert(kind, objects) || !this.#written;
    if (isNew) this.#probe.hasProof = false;
    await applyMeshEdits(cluster, kind, name.namespace, edits);
    const after = edits.length > 0 ? await cluster.list(kind.resource, { namespace: name.namespace }) : objects;
    this.#written = {
      routing,
      record,
      editedUids: kind.editedUserObjects(after, name.service).map(({ metadata }) => metadata.uid),
    };
    return isNew;
  }

  /**
   * Only an agent that is in the mesh itself can probe it. A failed probe gives `unverified` and never an error,
   * because the mesh may still route other callers correctly.
   */
  async verify({ isWanted }: VerifyOptions): Promise<VerifyResult> {
    const { network, timing, clusterDomain } = this.#context.agent;
    const { service, namespace } = this.#context.name;
    for (const deadline = performance.now() + timing.probeMs; this.#isInMesh && performance.now() < deadline; ) {
      const routing = this.#written?.routing;
      const [address, port] = [routing?.service.spec.clusterIP, routing?.ports[0]?.port];
      if (!isWanted() || !routing || !address || !port) break;
      const host = `${service}.${namespace}.svc.${clusterDomain}:${port}`;
      if (await this.#probe.probeArrives(network, { address, port }, host, routing.revision)) break;
    }
    if (!this.#written) return undefined;
    return this.#probe.hasProof ? "active" : "unverified";
  }

  state(phase: DiversionPhase, problem: string | undefined): ReturnType<DiversionStrategy["state"]> {
    if (problem !== undefined || (phase !== "active" && phase !== "unverified")) return undefined;
    if (this.#probe.hasProof) return { state: "active" };
    return { state: "unverified", reason: this.#isInMesh ? NOT_ARRIVED : NOT_PROBED };
  }

  /** Reports each revert once, in the reconcile after the one that found and repaired it. */
  revertOf(): DiversionRevert | undefined {
    const revert = this.#revert;
    this.#revert = undefined;
    return revert;
  }

  /** Removes our matches, and deletes the entry Service a little later, because some proxies get the change late. */
  async restore(): Promise<true> {
    const { agent, backends, name } = this.#context;
    if (!this.#inUse && !backends.entry) return true;
    const entry = await findEntryService(agent.cluster, name);
    const via = meshOfEntry(entry) ?? this.#inUse?.via;
    this.#written = undefined;
    this.#revert = undefined;
    if (via) await removeMeshMatches(agent.cluster, via, name);
    if (entry) await pause(agent.timing.settleMs / 2);
    if (entry) await agent.cluster.delete(SERVICES, name.namespace, entry.metadata.name);
    this.close();
    return true;
  }

  async withdraw(): Promise<void> {
    const { agent, backends, name } = this.#context;
    if (name.namespace === agent.pod.namespace) return;
    const own = backends.entrySlices.find(({ endpoints }) => endpoints[0]?.targetRef?.name === agent.pod.name);
    if (own) await agent.cluster.delete(ENDPOINT_SLICES, name.namespace, own.metadata.name);
  }

  /** Returns the agent's own port for a routed Service port, if the agent is outside the mesh. See `withMeshBypass`. */
  directPort(port: number): number | undefined {
    if (this.#isInMesh || !this.#written?.routing.ports.some((each) => each.port === port)) return undefined;
    const { routing, record } = this.#written;
    const name = routing.service.spec.ports.find((each) => each.port === port && each.protocol === "TCP")?.name ?? "";
    return record.ports.find((each) => each.name === name)?.agentPort;
  }

  close(): void {
    this.#inUse?.watch.abort();
    this.#inUse = undefined;
    this.#probe.isWatching = false;
  }

  async #startWatching(via: MeshVia): Promise<void> {
    if (this.#inUse) return;
    const { agent, name, requeue } = this.#context;
    const { cluster, pod } = agent;
    const self = await cluster.get(PODS, pod.namespace, pod.name);
    this.#isInMesh = self !== undefined && meshOf(self) !== undefined;
    const watch = new AbortController();
    await cluster.watch(MESH_KINDS[via].resource, { namespace: name.namespace }, requeue, watch.signal);
    this.#inUse = { via, watch };
    this.#probe.isWatching = true;
  }

  /**
   * Whether this pod may write its first matches, which it may once it is the entry Service's only ready endpoint.
   * Matches are useless before that, and during a hand-over the previous agent pod would keep overwriting them.
   */
  async #mayWriteMatches(): Promise<boolean> {
    const { agent, backends, name } = this.#context;
    const { pod, timing } = agent;
    const isOnlyEndpoint = (): boolean => {
      const ready = backends.agents().filter(({ conditions }) => conditions.ready !== false);
      return ready.length > 0 && ready.every(({ targetRef }) => targetRef?.name === pod.name);
    };
    const hasPeer = (): boolean => backends.agentsExcept(pod.name).length > 0;
    if (await eventually(() => isOnlyEndpoint() || hasPeer(), timing.probeMs)) return isOnlyEndpoint();
    throw new UserError(`Kubernetes did not make the agent the endpoint of ${entryName(name.service)}.`, {
      hint: "Check that its pod is ready: devtunnel agent status",
    });
  }

  /** Checks whether someone has removed our matches from one of the user's objects, and remembers who did. */
  #noticeRevert(kind: MeshKind, objects: KubeObject[]): boolean {
    const still = kind.editedUserObjects(objects, this.#context.name.service).map(({ metadata }) => metadata.uid);
    const reverted = objects.find(
      ({ metadata: { uid } }) => this.#written?.editedUids.includes(uid) && !still.includes(uid),
    );
    if (!reverted) return false;
    this.#revert = { writer: lastWriter(reverted, "http") ?? "something", version: reverted.metadata.resourceVersion };
    return true;
  }
}

/**
 * Works out which requests the mesh must send to the agent, from the Service's routes and taps. An offline laptop's
 * routes count too, so that a reconnect does not rewrite the mesh's objects.
 */
function desiredRouting(
  { agent, routes, name }: DiversionContext,
  service: Service,
): MeshRouting & { revision: string } {
  const ports = service.spec.ports.flatMap((each) => {
    const { port, protocol } = each;
    const routed = routes.list().filter(({ spec }) => protocol === "TCP" && isSamePort(spec, { ...name, port }));
    const tapped = protocol === "TCP" ? routes.taps.meshRulesFor({ ...name, port }, routes.list()) : [];
    if (routed.length + tapped.length === 0) return [];
    if (declaredProtocol(each) === "other") {
      throw new UserError(
        `Port ${port} of ${name.service} does not look like plain HTTP, so a mesh cannot match on it.`,
        { hint: "Give it the appProtocol http if it is, or divert by --via selector." },
      );
    }
    return { port, conditions: meshConditionsOf([...routed, ...tapped]) };
  });
  const revision = createHash("sha256").update(JSON.stringify(ports)).digest("hex").slice(0, 8);
  const { pod, clusterDomain } = agent;
  return { service, agent: pod.namespace, clusterDomain, ports, probe: probeCondition(revision), revision };
}

/** Reads the entry Service. Throws if its name is taken by a user's Service, or it belongs to another agent. */
async function readEntry({ cluster, pod }: AgentContext, service: Service): Promise<Service | undefined> {
  const { namespace, name } = service.metadata;
  const entry = await cluster.get(SERVICES, namespace, entryName(name));
  if (entry && roleOf(entry) !== "entry") throw nameTakenError(name, entry);
  const record = entry && readUndoRecord(entry);
  if (record && record.agent !== pod.namespace) throw divertedByOtherAgentError(service, record);
  return entry;
}

/**
 * Creates or updates the entry Service. A selector cannot reach into another namespace, so outside the agent's own
 * namespace each agent pod also writes an EndpointSlice that points at itself.
 */
async function writeEntry(
  agent: AgentContext,
  backends: ServiceBackends,
  service: Service,
  record: UndoRecord,
  found: Service | undefined,
): Promise<void> {
  const { cluster, pod } = agent;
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
  const slices = [entrySlice(name, entry, record, pod), ...(await slicesOfRunningPeers(agent, existing))];
  await writeSlices(cluster, namespace, slices, existing);
  await deleteOtherSlices(cluster, namespace, slices, existing);
}
