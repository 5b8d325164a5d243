import { hasStatus } from "../../../shared/kube/cluster.ts";
import { SERVICES, type Service, type ServicePort } from "../../../shared/kube/objects.ts";
import { declaredProtocol } from "../../../shared/resources/intercept/service-ports.ts";
import { declaredSpec } from "../../../shared/resources/intercept/service-spec.ts";
import { readUndoRecord } from "../../../shared/resources/intercept/undo-record.ts";
import { enabledRecordName, enabledRecordService } from "../../../shared/resources/router/enabled-record.ts";
import { eventually } from "../../../shared/util/async.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { noRouterError, sidecarHint } from "../../router/preflight.ts";
import { type PortCoverage, ServiceRouters, type WantedPort } from "../../router/service-routers.ts";
import { standsForWorkload } from "../../router/workload-service.ts";
import type { ServiceListeners } from "../service-listeners.ts";
import type { DiversionContext, DiversionPhase, DiversionStrategy, VerifyOptions, VerifyResult } from "./strategy.ts";

/** Once one pod has its router, a diversion waits only this long for the others. */
const OTHER_PODS_MS = 10_000;
const MAX_CALLERS_NAMED = 3;

/**
 * Takes a Service's requests in its own pods (`--via pod`). Each pod gets a router, which sends the agent only the
 * requests that match a route or a tap. The Service, its EndpointSlices and its workload are never written.
 */
export class PodStrategy implements DiversionStrategy<"pod"> {
  /** A router without an agent sends everything to the application. */
  readonly hasFallback = true;
  readonly routers: ServiceRouters;
  readonly #context: DiversionContext;
  readonly #listeners: ServiceListeners;
  /** Undefined while the Service is not diverted this way. */
  #wanted: { ports: ServicePort[]; enabled: boolean } | undefined;
  /** The uid of the Service that the stored record of `enable` is about, or "" if there is none. */
  #enabledUid: string | undefined;
  #hasWorked = false;

  constructor(context: DiversionContext, listeners: ServiceListeners) {
    const { agent, routers, name, isForced } = context;
    this.#context = context;
    this.#listeners = listeners;
    this.routers = new ServiceRouters(agent, routers, name, () => ({
      ports: this.#portsToTake().map((port) => this.#wantedPort(port)),
      force: isForced(),
    }));
  }

  /** The ports that attached routers take. A sidecar is left out, because no caller can be bypassing it. */
  get podPorts(): number[] {
    return this.routers.attachedPorts(this.#portsToTake());
  }

  /** Says that the Service had routers under an earlier agent pod, so a pod without one is no reason to give up. */
  markAdopted(): void {
    this.#hasWorked = true;
  }

  /** Callers come through the routers' links, so there is nothing to listen on. */
  async listen(): Promise<void> {}

  async divert(service: Service, _via: "pod", enabled: boolean): Promise<boolean> {
    const { name } = service.metadata;
    const { selector, ports } = declaredSpec(service, readUndoRecord(service));
    if (Object.keys(selector).length === 0) throw new UserError(`The Service ${name} has lost its selector.`);
    if (enabled && standsForWorkload(service))
      throw new UserError(`${name} is a workload, and only a Service can be enabled.`);
    const isNew = !this.#wanted;
    await this.routers.select(selector);
    this.#wanted = { ports: ports.filter(({ protocol }) => protocol === "TCP"), enabled };
    void this.routers.sync();
    await this.#recordEnabled(enabled ? service : undefined);
    return isNew;
  }

  async verify({ isWanted }: VerifyOptions): Promise<VerifyResult> {
    await this.routers.sync();
    let firstRoutedAt = Number.POSITIVE_INFINITY;
    const isSettled = (): boolean => {
      const all = this.#portsToTake().map((port) => this.routers.coverage(port));
      const waiting = all.filter(({ problems }) => problems.some(({ isLasting }) => !isLasting));
      if (waiting.every(({ routed }) => routed > 0)) firstRoutedAt = Math.min(firstRoutedAt, performance.now());
      // Someone who joins a working diversion does not wait for the pods of a rollout.
      const patienceMs = this.#hasWorked ? 0 : OTHER_PODS_MS;
      return waiting.length === 0 || performance.now() - firstRoutedAt >= patienceMs || !isWanted();
    };
    await eventually(isSettled, this.#context.agent.timing.attachMs);
    if (!isWanted()) return undefined;
    // A diversion that has worked, under this agent pod or the one before, is kept. `state` says what it lacks.
    const failure = this.#hasWorked ? undefined : failureOf(this.#bestCoverage());
    this.#hasWorked = !failure;
    return failure ?? "active";
  }

  /** Returns the error to give someone whose route or tap is on one of these ports, if no pod takes that port. */
  failureOn(ports: number[]): UserError | undefined {
    const taken = this.#portsToTake().filter(({ port }) => ports.includes(port));
    return taken.map((port) => failureOf(this.routers.coverage(port))).find(Boolean);
  }

  state(phase: DiversionPhase, _problem: string | undefined, port?: number): ReturnType<DiversionStrategy["state"]> {
    if (phase !== "active") return undefined;
    const servicePort = this.#portsToTake().find((each) => each.port === port);
    const { routed, problems, bypassing } = servicePort ? this.routers.coverage(servicePort) : this.#bestCoverage();
    const pods = { routed, ready: routed + problems.length };
    if (pods.ready === 0) return { state: "pending", reason: "It has no ready pod.", pods };
    const [problem] = problems;
    const callers = `${bypassing.slice(0, MAX_CALLERS_NAMED).join(", ")}${bypassing[MAX_CALLERS_NAMED] ? " and others" : ""}`;
    const reasons = [
      problem && `${routed} of ${pods.ready} pods have a router. ${problem.pod.metadata.name}: ${problem.text}.`,
      callers && `Connections from ${callers} were opened before the router came, and bypass it until they close.`,
    ];
    return { state: routed > 0 ? "active" : "pending", reason: reasons.filter(Boolean).join(" ") || undefined, pods };
  }

  /** Nothing of ours is in the Service, so nobody can revert it. */
  revertOf(): undefined {}

  async restore(): Promise<true> {
    if (!this.#wanted && !this.#enabledUid) return true;
    this.#wanted = undefined;
    this.#hasWorked = false;
    await this.routers.sync();
    await this.#recordEnabled(undefined);
    return true;
  }

  /** The routers drop this pod's rules when its links close. */
  async withdraw(): Promise<void> {}

  close(): void {
    this.#wanted = undefined;
    this.routers.close();
  }

  /** Creates the record for `service`, or with undefined deletes it. */
  async #recordEnabled(service: Service | undefined): Promise<void> {
    const { agent, cache, name, isForced } = this.#context;
    const recordName = enabledRecordName(name.service);
    const uid = service?.metadata.uid ?? "";
    this.#enabledUid ??= cache.service(name.namespace, recordName)?.metadata.ownerReferences[0]?.uid ?? "";
    if (this.#enabledUid === uid) return;
    if (this.#enabledUid) await agent.cluster.delete(SERVICES, name.namespace, recordName);
    if (service) {
      await agent.cluster
        .create(SERVICES, name.namespace, enabledRecordService(service, agent.pod.namespace, isForced()))
        .catch((error: unknown) => hasStatus(error, 409) || Promise.reject(error));
    }
    this.#enabledUid = uid;
  }

  /** Judges the diversion as a whole by its best port, since `enable` also takes ports on which nothing may listen. */
  #bestCoverage(): PortCoverage {
    const [best] = this.#portsToTake()
      .map((port) => this.routers.coverage(port))
      .sort((a, b) => b.routed - a.routed);
    return best ?? { routed: this.routers.readyPods.length, problems: [], bypassing: [] };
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

  #wantedPort(servicePort: ServicePort): WantedPort {
    const { routes, name } = this.#context;
    const { port } = servicePort;
    const { overrides, copies } = routes.taps.routerRulesFor({ ...name, port }, routes.list());
    const live = routes.table(name, port).routes.map(({ rule, aliases }) => ({ rule, aliases: [...aliases] }));
    return {
      servicePort,
      routes: [...live, ...overrides],
      copies,
      accept: (...caller) => this.#listeners.acceptFromRouter(port, ...caller),
      taps: () => routes.table(name, port).taps,
      count: (requests) => this.#listeners.count(port, requests),
    };
  }
}

function failureOf({ routed, problems: [problem] }: PortCoverage): UserError | undefined {
  if (routed > 0 || !problem) return undefined;
  const { pod, text, isAboutAttaching } = problem;
  const sidecar = isAboutAttaching && sidecarHint(pod);
  return noRouterError(
    `The pod ${pod.metadata.name} got no router: ${text}`,
    sidecar ? `Your team can ${sidecar}.` : undefined,
  );
}
