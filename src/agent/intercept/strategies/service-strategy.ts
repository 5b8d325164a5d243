import { ENDPOINT_SLICES, type Service } from "../../../shared/kube/objects.ts";
import type { MeshVia, ServiceName, Via } from "../../../shared/protocol/tunnel/messages.ts";
import { fallbackSlices, isAgentEndpoint } from "../../../shared/resources/intercept/managed-objects.ts";
import {
  declaredSpec,
  lastWriter,
  type ServiceRouting,
  sameSpec,
} from "../../../shared/resources/intercept/service-spec.ts";
import {
  readUndoRecord,
  UNDO_COPY_ANNOTATION,
  type UndoRecord,
} from "../../../shared/resources/intercept/undo-record.ts";
import { deleteManagedObjects, writeService } from "../../../shared/resources/intercept/writes.ts";
import { eventually, pause } from "../../../shared/util/async.ts";
import { ignoreError } from "../../../shared/util/debug-log.ts";
import { UserError } from "../../../shared/util/errors.ts";
import type { ClusterCache } from "../../cluster-cache.ts";
import type { AgentContext, AgentNetwork, SocketAddress } from "../../context.ts";
import type { ServiceBackends } from "../backends.ts";
import { mayWriteSlices } from "../preflight.ts";
import type { ServiceListeners } from "../service-listeners.ts";
import { deleteOtherSlices, ensureOrigin, writeSlices } from "./managed-object-writes.ts";
import { type ServicePlanner, selectorPlanner, slicesPlanner } from "./service-planners.ts";
import type {
  DiversionContext,
  DiversionPhase,
  DiversionRevert,
  DiversionStrategy,
  VerifyOptions,
  VerifyResult,
} from "./strategy.ts";

type ServiceVia = Exclude<Via, MeshVia | "pod">;

/**
 * How long a restore waits for the real pods to reappear in the Service. They never do if its selector matches none.
 */
const PODS_RETURN_MS = 3000;

/** Diverts and restores one Service by patching the Service itself (`--via selector` or `--via slices`). */
export class ServiceStrategy implements DiversionStrategy<ServiceVia> {
  /** Whether the agent keeps a fallback slice, which it does when it has permission to write EndpointSlices. */
  hasFallback = false;
  /** When the Service's callers were last sent back to the pods, by us or by someone else. */
  #undoneAt = Number.NEGATIVE_INFINITY;
  readonly #agent: AgentContext;
  readonly #cache: ClusterCache;
  readonly #name: ServiceName;
  readonly #backends: ServiceBackends;
  readonly #listeners: ServiceListeners;
  readonly #planners: Record<ServiceVia, ServicePlanner>;
  /**
   * What we wrote last. It tells a revert from an ordinary edit, and stands in for the undo annotation if that is
   * deleted.
   */
  #written: { uid: string; record: UndoRecord; declared: ServiceRouting; spec: ServiceRouting } | undefined;

  constructor({ agent, cache, name, backends }: DiversionContext, listeners: ServiceListeners) {
    this.#cache = cache;
    this.#agent = agent;
    this.#name = name;
    this.#backends = backends;
    this.#listeners = listeners;
    this.#planners = { selector: selectorPlanner(agent), slices: slicesPlanner(agent) };
  }

  undoRecordOf(service: Service): UndoRecord | undefined {
    return readUndoRecord(service) ?? (this.#written?.uid === service.metadata.uid ? this.#written.record : undefined);
  }

  /** Detects that someone has put back the values that we changed, and names who did. */
  revertOf(service: Service): DiversionRevert | undefined {
    const written = this.#written;
    if (written?.uid !== service.metadata.uid || sameSpec(service.spec, written.spec)) return undefined;
    if (!sameSpec(declaredSpec(service, this.undoRecordOf(service)), written.declared)) return undefined;
    return { writer: lastWriter(service, "selector") ?? "something", version: service.metadata.resourceVersion };
  }

  async listen(service: Service): Promise<UndoRecord["ports"]> {
    const record = this.undoRecordOf(service);
    return this.#listeners.open(declaredSpec(service, record).ports, record);
  }

  /**
   * Listens on the ports of a Service that an earlier agent left half diverted or half restored. The Service has no
   * undo record then, so the ports come from the copy on its origin Service.
   */
  async listenAsBefore(service: Service, origin: Service): Promise<void> {
    const copy = readUndoRecord(origin, UNDO_COPY_ANNOTATION);
    if (copy) await this.#listeners.open(service.spec.ports, copy);
  }

  async divert(service: Service, via: ServiceVia, enabled: boolean): Promise<boolean> {
    const { cluster, pod } = this.#agent;
    const { namespace, service: name } = this.#name;
    const declared = declaredSpec(service, this.undoRecordOf(service));
    if (Object.keys(declared.selector).length === 0) throw new UserError(`The Service ${name} has lost its selector.`);
    const ports = await this.listen(service);
    const record: UndoRecord = { version: 1, agent: pod.namespace, via, enabled, selector: declared.selector, ports };
    const { spec, detours } = await this.#planners[via].plan(service, declared, record, this.#backends);

    // The order matters: the origin Service and the slices must exist before the Service stops selecting its pods.
    this.hasFallback ||= await mayWriteSlices(cluster, namespace);
    const origin = await ensureOrigin(cluster, service, declared, record);
    const slices = this.hasFallback
      ? [...fallbackSlices(name, origin, this.#backends.slices, pod.namespace), ...detours]
      : [];
    const existing = this.hasFallback
      ? [...this.#backends.managedSlices("fallback"), ...this.#backends.managedSlices("detour")]
      : [];
    await writeSlices(cluster, namespace, slices, existing);

    const changed = !sameSpec(service.spec, spec);
    if (changed && this.#written) this.#undoneAt = performance.now();
    await writeService(cluster, service, spec, record);
    this.#written = { uid: service.metadata.uid, record, declared, spec };
    await deleteOtherSlices(cluster, namespace, slices, existing);
    return changed;
  }

  verify(options: VerifyOptions): Promise<VerifyResult> {
    return verifyDiversion({
      ...options,
      agent: this.#agent,
      backends: this.#backends,
      listeners: this.#listeners,
      service: () => this.#cache.service(this.#name.namespace, this.#name.service),
      undoneAt: () => this.#undoneAt,
    });
  }

  state(phase: DiversionPhase): ReturnType<DiversionStrategy["state"]> {
    if (phase === "active" && isOnlyReadyEndpoint(this.#backends, this.#agent)) return { state: "active" };
    if (phase !== "unverified") return undefined;
    return { state: "unverified", reason: "The agent cannot reach itself through the Service to check." };
  }

  async restore(service: Service | undefined): Promise<boolean> {
    const { cluster } = this.#agent;
    if (service) {
      const record = this.undoRecordOf(service);
      const declared = declaredSpec(service, record);
      if (record) this.#undoneAt = performance.now();
      await writeService(cluster, service, declared, undefined);
      this.#written = undefined;
      if (!this.#podsAreBack()) return false;
    }
    await deleteManagedObjects(cluster, this.#name.namespace, this.#name.service);
    return true;
  }

  async withdraw(): Promise<void> {
    const { cluster, pod } = this.#agent;
    const own = this.#backends
      .managedSlices("detour")
      .find(({ endpoints }) => endpoints[0]?.targetRef?.name === pod.name);
    if (own) await cluster.delete(ENDPOINT_SLICES, this.#name.namespace, own.metadata.name);
  }

  #podsAreBack(): boolean {
    const selected = this.#backends.selectedEndpoints();
    if (selected.some(isAgentEndpoint)) return false;
    const hasPods = this.#backends.slices.some(({ endpoints }) => endpoints.length > 0);
    return selected.length > 0 || !hasPods || performance.now() - this.#undoneAt > PODS_RETURN_MS;
  }
}

interface Verification extends VerifyOptions {
  agent: AgentContext;
  backends: ServiceBackends;
  listeners: ServiceListeners;
  service(): Service | undefined;
  undoneAt(): number;
}

/** Whether this agent pod is the Service's only ready endpoint. */
function isOnlyReadyEndpoint(backends: ServiceBackends, { pod }: AgentContext): boolean {
  const others = backends.selectedEndpoints().filter((endpoint) => !isAgentEndpoint(endpoint));
  const ready = [...others, ...backends.agents()].filter(({ conditions }) => conditions.ready !== false);
  return ready.length > 0 && ready.every(({ targetRef }) => targetRef?.name === pod.name);
}

/** Waits until probes through the Service arrive at the agent. See `VerifyResult` for the outcomes. */
async function verifyDiversion(options: Verification): Promise<VerifyResult> {
  const { agent, backends, listeners } = options;
  const { network, timing } = agent;
  const seenBefore = listeners.seen();
  const deadline = performance.now() + timing.probeMs;
  let isOnlyEndpoint = false;
  while (performance.now() < deadline) {
    if (!options.isWanted()) return undefined;
    const spec = options.service()?.spec;
    const port = spec?.ports.find(({ protocol }) => protocol === "TCP")?.port;
    isOnlyEndpoint = isOnlyReadyEndpoint(backends, agent);
    // Just after a restore, probes may still arrive by old rules that kube-proxy is about to remove, and prove nothing.
    const isSettled = performance.now() - options.undoneAt() > timing.settleMs / 2;
    if (!isOnlyEndpoint || !isSettled || !spec?.clusterIP || !port) await pause(10);
    else if (await probesArrive(network, { address: spec.clusterIP, port }, listeners)) return "active";
    else if (options.knownUnverifiable) return "unverified";
  }

  const name = options.service()?.metadata.name ?? "the Service";
  if (!isOnlyEndpoint) {
    return new UserError(`Kubernetes did not make the agent the only endpoint of ${name}, so it was restored.`, {
      hint: `Look for a webhook that changes Services, or a slice of another tool: kubectl get endpointslices -l kubernetes.io/service-name=${name}`,
    });
  }
  if (options.lenient || listeners.seen() > seenBefore) return "unverified";
  return new UserError(`Connections to ${name} did not arrive at the agent, so it was restored.`, {
    hint: "A NetworkPolicy, a mesh or a stopped kube-proxy may be in the way. If a pod cannot reach itself through a Service here, add --force.",
  });
}

// While kube-proxy catches up, some connections may still go to the real pods, so a single probe is not enough.
const PROBE_COUNT = 16;
const CONNECT_MS = 500;
const ARRIVAL_MS = 60;
const RETRY_MS = 20;

const ignoreProbeError = ignoreError("probing a diverted Service");

/**
 * Whether a series of new connections to the Service all arrive at this agent. They send no bytes, so a real pod that
 * gets one sees no more than a TCP health check.
 */
async function probesArrive(
  network: AgentNetwork,
  service: SocketAddress,
  listeners: ServiceListeners,
): Promise<boolean> {
  const arrive = async (count: number, withinMs: number): Promise<boolean> => {
    const expected = listeners.emptyConnections + count;
    const sent = await Promise.all(Array.from({ length: count }, () => sendProbe(network, service)));
    return sent.every(Boolean) && eventually(() => listeners.emptyConnections >= expected, withinMs);
  };
  if ((await arrive(1, ARRIVAL_MS)) && (await arrive(PROBE_COUNT, CONNECT_MS))) return true;
  await pause(RETRY_MS);
  return false;
}

async function sendProbe(network: AgentNetwork, service: SocketAddress): Promise<boolean> {
  const socket = await network.connect(service, CONNECT_MS).catch(ignoreProbeError);
  socket
    ?.on("error", ignoreProbeError)
    .setTimeout(CONNECT_MS, () => socket.destroy())
    .end()
    .resume();
  return socket !== undefined;
}
