import { hasStatus, type WatchCache } from "../../../shared/kube/cluster.ts";
import { isPodReady, PODS, type Pod, SERVICES, type Service, type ServicePort } from "../../../shared/kube/objects.ts";
import type { PortConfig } from "../../../shared/protocol/router/api.ts";
import { declaredProtocol } from "../../../shared/resources/intercept/service-ports.ts";
import { declaredSpec } from "../../../shared/resources/intercept/service-spec.ts";
import { readUndoRecord } from "../../../shared/resources/intercept/undo-record.ts";
import { sidecarRouter } from "../../../shared/resources/router/containers.ts";
import { enabledRecordName, enabledRecordService } from "../../../shared/resources/router/enabled-record.ts";
import { eventually } from "../../../shared/util/async.ts";
import { UserError } from "../../../shared/util/errors.ts";
import type { RoutedPort } from "../../router/link.ts";
import type { PodRouter, RouterProblem } from "../../router/pod-router.ts";
import { noRouterError, podPortOf, sidecarHint } from "../../router/preflight.ts";
import { MAX_ROUTERS } from "../../router/routers.ts";
import type { ServiceListeners } from "../service-listeners.ts";
import type { DiversionContext, DiversionPhase, DiversionStrategy, VerifyOptions, VerifyResult } from "./strategy.ts";

const TOO_MANY: RouterProblem = { text: `the agent has its limit of ${MAX_ROUTERS} routers`, isLasting: true };
/** Once one pod has its router, a diversion waits only this long for the others. */
const OTHER_PODS_MS = 10_000;

/**
 * Takes a Service's requests in its own pods (`--via pod`). Each pod gets a router, which sends the agent only the
 * requests that match a route or a tap. The Service, its EndpointSlices and its workload are never written.
 */
export class PodStrategy implements DiversionStrategy<"pod"> {
  /** A router without an agent sends everything to the application. */
  readonly hasFallback = true;
  readonly #context: DiversionContext;
  readonly #listeners: ServiceListeners;
  /** The routers that this Service uses or has used. They stay linked after a restore, for requests in flight. */
  readonly #routers = new Map<string, PodRouter>();
  #watch: { selector: string; pods: WatchCache<Pod>; stop: AbortController } | undefined;
  /** Undefined while the Service is not diverted this way. */
  #wanted: { ports: ServicePort[]; enabled: boolean } | undefined;
  #hasEnabledRecord: boolean | undefined;
  #hasWorked = false;

  constructor(context: DiversionContext, listeners: ServiceListeners) {
    this.#context = context;
    this.#listeners = listeners;
  }

  /** The ports that attached routers take. A sidecar is left out, because no caller can be bypassing it. */
  get podPorts(): number[] {
    const ports = this.#portsToTake();
    const numbers = (pod: Pod): number[] => ports.flatMap((port) => podPortOf(pod, port) ?? []);
    return this.#readyPods().flatMap((pod) => numbers(pod).filter((port) => !sidecarRouter(pod)?.ports.includes(port)));
  }

  /** Whether every router also has its rules from another agent pod, so that this one may go. */
  get isTakenOver(): boolean {
    return this.#readyPods().every(({ metadata }) => this.#routers.get(metadata.uid)?.isSharedFor(this));
  }

  /** Callers come through the routers' links, so there is nothing to listen on. */
  async listen(): Promise<void> {}

  async divert(service: Service, _via: "pod", enabled: boolean): Promise<boolean> {
    const { selector, ports } = declaredSpec(service, readUndoRecord(service));
    if (Object.keys(selector).length === 0)
      throw new UserError(`The Service ${service.metadata.name} has lost its selector.`);
    const isNew = !this.#wanted;
    await this.#watchPods(selector);
    this.#wanted = { ports: ports.filter(({ protocol }) => protocol === "TCP"), enabled };
    void this.sync();
    await this.#recordEnabled(enabled ? service : undefined);
    return isNew;
  }

  /** Gives each selected pod a router with the current rules. Resolves once the linked routers have them. */
  async sync(): Promise<void> {
    const { routers, isForced } = this.#context;
    const pods = (this.#watch?.pods.items() ?? []).filter(({ status }) => status.phase === "Running" && status.podIP);
    const ports = this.#portsToTake();
    const work: Promise<void>[] = [];
    const unselected = new Map(this.#routers);
    for (const pod of pods) {
      const { uid } = pod.metadata;
      const routed = ports.flatMap((port) => this.#routedPort(pod, port) ?? []);
      const podPorts = routed.map(({ config }) => config.podPort);
      const router = routed.length > 0 ? routers.of(pod, podPorts) : this.#routers.get(uid);
      if (!router) continue;
      if (unselected.get(uid) === router) unselected.delete(uid);
      if (BigInt(pod.metadata.resourceVersion) > BigInt(router.pod.metadata.resourceVersion)) router.pod = pod;
      this.#routers.set(uid, router);
      work.push(router.use(this, { ports: routed, force: isForced() }));
    }
    for (const [uid, router] of unselected) {
      if (this.#routers.get(uid) === router) this.#routers.delete(uid);
      work.push(routers.release(router, this));
    }
    await Promise.all(work);
  }

  async verify({ isWanted }: VerifyOptions): Promise<VerifyResult> {
    await this.sync();
    let firstRoutedAt = Number.POSITIVE_INFINITY;
    const isSettled = (): boolean => {
      const { routed, problems } = this.#coverage();
      if (routed > 0) firstRoutedAt = Math.min(firstRoutedAt, performance.now());
      // Someone who joins a working diversion does not wait for the pods of a rollout.
      const patienceMs = this.#hasWorked ? 0 : OTHER_PODS_MS;
      const isOver = problems.every(({ isLasting }) => isLasting) || performance.now() - firstRoutedAt >= patienceMs;
      return isOver || !isWanted();
    };
    await eventually(isSettled, this.#context.agent.timing.attachMs);
    if (!isWanted()) return undefined;
    const {
      routed,
      problems: [problem],
    } = this.#coverage();
    // The routes of a diversion that has worked are kept, and `state` says that no pod takes them at present.
    if (routed > 0 || this.#hasWorked || !problem) {
      this.#hasWorked = true;
      return "active";
    }
    return noRouterError(
      `The pod ${problem.pod.metadata.name} got no router: ${problem.text}`,
      `Your team can ${sidecarHint(problem.pod)}.`,
    );
  }

  state(phase: DiversionPhase): ReturnType<DiversionStrategy["state"]> {
    if (phase !== "active") return undefined;
    const { routed, problems } = this.#coverage();
    const pods = { routed, ready: routed + problems.length };
    const [problem] = problems;
    if (pods.ready === 0) return { state: "pending", reason: "It has no ready pod.", pods };
    if (!problem) return { state: "active", pods };
    const reason = `${routed} of ${pods.ready} pods have a router. ${problem.pod.metadata.name}: ${problem.text}.`;
    return { state: routed > 0 ? "active" : "pending", reason, pods };
  }

  /** Nothing of ours is in the Service, so nobody can revert it. */
  revertOf(): undefined {}

  async restore(): Promise<true> {
    if (!this.#wanted) return true;
    this.#wanted = undefined;
    this.#hasWorked = false;
    await this.sync();
    await this.#recordEnabled(undefined);
    return true;
  }

  /** The routers drop this pod's rules when its links close. */
  async withdraw(): Promise<void> {}

  close(): void {
    this.#watch?.stop.abort();
    this.#watch = undefined;
    this.#wanted = undefined;
    void this.sync();
  }

  async #watchPods(labels: Record<string, string>): Promise<void> {
    const selector = JSON.stringify(labels);
    if (this.#watch?.selector === selector) return;
    const { agent, name } = this.#context;
    const stop = new AbortController();
    const pods = await agent.cluster.watch(
      PODS,
      { namespace: name.namespace, labels },
      () => void this.sync(),
      stop.signal,
    );
    this.#watch?.stop.abort();
    this.#watch = { selector, pods, stop };
  }

  /** Creates the record for `service`, or with undefined deletes it. */
  async #recordEnabled(service: Service | undefined): Promise<void> {
    const { agent, cache, name, isForced } = this.#context;
    const recordName = enabledRecordName(name.service);
    const isEnabled = service !== undefined;
    this.#hasEnabledRecord ??= cache.service(name.namespace, recordName) !== undefined;
    if (this.#hasEnabledRecord === isEnabled) return;
    if (service) {
      await agent.cluster
        .create(SERVICES, name.namespace, enabledRecordService(service, agent.pod.namespace, isForced()))
        .catch((error: unknown) => hasStatus(error, 409) || Promise.reject(error));
    } else await agent.cluster.delete(SERVICES, name.namespace, recordName);
    this.#hasEnabledRecord = isEnabled;
  }

  #readyPods(): Pod[] {
    return (this.#watch?.pods.items() ?? []).filter(isPodReady);
  }

  #coverage(): { routed: number; problems: (RouterProblem & { pod: Pod })[] } {
    const ports = this.#portsToTake();
    // A pod that lacks a named port is no endpoint of that port.
    const pods = this.#readyPods().filter((pod) => ports.length === 0 || ports.some((port) => podPortOf(pod, port)));
    const problems = pods.flatMap((pod) => {
      const router = this.#routers.get(pod.metadata.uid);
      const problem = router || ports.length === 0 ? router?.problemFor(this) : TOO_MANY;
      return problem ? { ...problem, pod } : [];
    });
    return { routed: pods.length - problems.length, problems };
  }

  /**
   * Lists the ports that have routes or taps. An offline laptop's count too, so that callers stay on the router. With
   * `enable`, it is every port that may speak HTTP. All other ports never pass the router.
   */
  #portsToTake(): ServicePort[] {
    const { routes, name } = this.#context;
    const { ports = [], enabled = false } = this.#wanted ?? {};
    const used = routes.portsOn(name);
    return ports.filter((each) => used.includes(each.port) || (enabled && declaredProtocol(each) !== "other"));
  }

  #routedPort(pod: Pod, servicePort: ServicePort): RoutedPort | undefined {
    const { routes, name } = this.#context;
    const { port } = servicePort;
    const podPort = podPortOf(pod, servicePort);
    if (podPort === undefined) return undefined;
    const { overrides, copies } = routes.taps.routerRulesFor({ ...name, port }, routes.list());
    const live = routes.table(name, port).routes.map(({ rule, aliases }) => ({ rule, aliases: [...aliases] }));
    const id = `${name.service}.${name.namespace}:${port}`;
    return {
      config: { id, podPort, routes: [...live, ...overrides], copies, ...probesOf(pod, podPort) },
      accept: (stream, client, dialApplication) =>
        this.#listeners.acceptFromRouter(port, stream, client, dialApplication),
      taps: () => routes.table(name, port).taps,
      count: (requests) => this.#listeners.count(port, requests),
    };
  }
}

/** Describes the kubelet's HTTP probes of one port that a router cannot recognize by their User-Agent. */
function probesOf(pod: Pod, podPort: number): Pick<PortConfig, "probePaths" | "nodeAddress"> {
  const probes = pod.spec.containers
    .flatMap(({ livenessProbe, readinessProbe, startupProbe }) => [livenessProbe, readinessProbe, startupProbe])
    .flatMap((probe) => probe?.httpGet ?? [])
    .filter(({ port }) => podPortOf(pod, { port: 0, targetPort: port, protocol: "TCP" }) === podPort);
  const disguised = probes.filter(({ httpHeaders }) => httpHeaders?.some(({ name }) => /^user-agent$/i.test(name)));
  return {
    probePaths: disguised.map(({ path = "/" }) => (path.startsWith("/") ? path : `/${path}`)),
    nodeAddress: probes.some(({ scheme }) => scheme === "HTTPS") ? pod.status.hostIP : undefined,
  };
}
