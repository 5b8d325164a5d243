import type { Cluster } from "../../shared/kube/cluster.ts";
import type { Service } from "../../shared/kube/objects.ts";
import { type DiversionReport, isMesh, type ServiceName, type Via } from "../../shared/protocol/tunnel/messages.ts";
import { retryOnConflict } from "../../shared/resources/intercept/writes.ts";
import { eventually } from "../../shared/util/async.ts";
import { codeOf, messageOf, UserError } from "../../shared/util/errors.ts";
import { serial } from "../../shared/util/serial.ts";
import type { ClusterCache } from "../cluster-cache.ts";
import type { AgentContext } from "../context.ts";
import type { Routers } from "../router/routers.ts";
import { readService } from "../router/workload-service.ts";
import { ServiceBackends } from "./backends.ts";
import { divertedByOtherAgentError, isBehindIngress, type StrategyChoice } from "./preflight.ts";
import type { RouteRegistry } from "./routes.ts";
import { servicesOfPods } from "./selecting-services.ts";
import type { ServiceListeners } from "./service-listeners.ts";
import { DiversionStrategies } from "./strategies/strategies.ts";
import type { DiversionPhase } from "./strategies/strategy.ts";

const RESTORE_MS = 10_000;
const MAX_REVERTS = 2;
const REVERT_WINDOW_MS = 120_000;

/**
 * The controller for one Service that is diverted, being diverted or being restored. The desired state is `isWanted`:
 * the Service should be diverted while it has routes or taps, or is enabled. Each reconcile reads the Service afresh
 * and has a strategy (see strategies/) take the steps that are still missing. Reconciles never overlap.
 */
export class Diversion {
  readonly name: ServiceName;
  readonly backends: ServiceBackends;
  readonly listeners: ServiceListeners;
  enabled = false;
  readonly #context: AgentContext;
  readonly #cache: ClusterCache;
  readonly #routes: RouteRegistry;
  readonly #strategies: DiversionStrategies;
  readonly #reverts = new RevertCounter();
  readonly #sync = serial(() => this.#reconcile());
  readonly #verify = serial(() => this.#probe());
  #choice: StrategyChoice = { via: "selector", viaIsExplicit: false, force: false };
  #phase: DiversionPhase = "restored";
  /** Why the agent gave up and restores the Service. Its routes are kept, and the next `establish` tries again. */
  #failure: UserError | undefined;
  /** Why the last reconcile failed. `tick` retries it. */
  #problem: string | undefined;
  /**
   * True for a diversion that this pod found in the cluster and has not yet made its own. Laptops may still declare its
   * routes again, or another agent pod may still be serving it.
   */
  #adopted = false;
  /** An adopted Service stays diverted until this time, even without routes. */
  #keepUntil = 0;
  #restoredAt = performance.now();
  #lifecycle: "serving" | "leaving" | "retired" = "serving";

  constructor(context: AgentContext, cache: ClusterCache, routes: RouteRegistry, routers: Routers, name: ServiceName) {
    this.name = name;
    this.#context = context;
    this.#cache = cache;
    this.#routes = routes;
    this.backends = new ServiceBackends(cache, context.network, name.namespace, name.service);
    this.#strategies = new DiversionStrategies({
      agent: context,
      cache,
      routes,
      name,
      backends: this.backends,
      routers,
      isForced: () => this.#choice.force,
      requeue: () => this.requeue(),
    });
    this.listeners = this.#strategies.listeners;
  }

  get isWanted(): boolean {
    if (this.#failure || this.#lifecycle !== "serving") return false;
    return this.#routes.countOn(this.name) > 0 || this.enabled || performance.now() < this.#keepUntil;
  }

  get isRestored(): boolean {
    return this.#phase === "restored";
  }

  /**
   * Whether this object can be dropped: the Service is restored and unused, and no node can still send callers here.
   */
  get isDisposable(): boolean {
    const lingered = performance.now() - this.#restoredAt > this.#context.timing.lingerMs;
    const isNeeded = this.enabled || this.#routes.countOn(this.name) > 0 || this.listeners.connections > 0;
    return this.isRestored && lingered && !isNeeded;
  }

  get via(): Via {
    return this.#choice.via;
  }

  /** The pods' ports that routers take for this Service. */
  get routedPodPorts(): number[] {
    return this.#strategies.pod.podPorts;
  }

  /** The Services whose callers pass this one's routers, which includes itself. */
  get sharingServices(): Service[] {
    return servicesOfPods(this.#strategies.pod.routers.readyPods, this.#cache.services(this.name.namespace));
  }

  /** Whether the next agent pod serves the Service, so that this one may go. */
  get isTakenOver(): boolean {
    if (this.via === "pod") return this.#strategies.pod.routers.isShared;
    return this.backends.agentsExcept(this.#context.pod.name).some(({ conditions }) => conditions.ready);
  }

  directPort(port: number): number | undefined {
    return this.#strategies.directPort(port);
  }

  /** With routers, each port of the Service has a state of its own. */
  report(port?: number): DiversionReport {
    const { enabled, via } = this;
    const common = { ...this.name, via, enabled, fallback: this.#strategies.of(via).hasFallback };
    if (this.#failure) return { ...common, state: "failed", reason: messageWithHint(this.#failure) };
    if (!this.isWanted) return { ...common, state: "restoring", reason: this.#problem };
    const state = this.#strategies.of(via).state(this.#phase, this.#problem, port);
    return { ...common, ...(state ?? { state: "pending", reason: this.#problem }) };
  }

  /** Takes over a Service that an earlier agent pod left diverted. Resolves once this pod listens on its ports. */
  async adopt(): Promise<void> {
    const service = this.#cache.service(this.name.namespace, this.name.service);
    const record = this.#strategies.undoRecordOf(service);
    this.#adopted = true;
    this.#phase = "pending";
    if (service && record) {
      this.#choice = { via: record.via, viaIsExplicit: false, force: true };
      this.enabled = record.enabled;
      this.#keepUntil = performance.now() + this.#context.timing.graceMs;
    }
    try {
      await this.#strategies.listenAsFound(service);
    } finally {
      this.requeue();
    }
  }

  /** Takes over a Service that an earlier agent pod kept enabled by routers. */
  adoptEnabled(force: boolean): void {
    this.#choice = { via: "pod", viaIsExplicit: false, force };
    this.enabled = true;
    this.#strategies.pod.markAdopted();
    this.requeue();
  }

  /**
   * Diverts the Service, and resolves once its traffic is verified to arrive. Add the routes or set `enabled` first,
   * and undo that if this rejects. Without a `choice`, the strategy stays as it is. `newPorts` are those that had no
   * route or tap before.
   */
  async establish(choice: StrategyChoice | undefined, newPorts: number[]): Promise<void> {
    if (choice) this.#choice = choice;
    if (this.#failure) this.#reverts.reset();
    this.#failure = undefined;
    if (this.isRestored || !this.#anotherAgentServes()) this.#adopted = false;
    await this.#sync();
    this.#adopted = false;
    await this.#verify();
    const failure = this.#failure ?? this.#strategies.pod.failureOn(newPorts);
    if (failure) throw failure;
  }

  /**
   * Restores the Service if nothing needs it any more. Call it after removing a route or clearing `enabled`. Resolves
   * to a warning for the user if the restore has failed or is taking too long.
   */
  async release(): Promise<string | undefined> {
    this.#keepUntil = 0;
    const failed = await this.#sync().then(() => undefined, messageOf);
    if (!failed && (await eventually(() => this.isWanted || this.isRestored, RESTORE_MS))) return undefined;
    const why = failed ?? this.#problem ?? "Kubernetes has not given it its pods back yet.";
    return `${this.name.service} is not restored yet; the agent keeps trying. ${why}`;
  }

  /** Passes a change of routes on to the routers or the mesh. The agent's own listeners need no notice. */
  routesChanged(): void {
    if (this.via === "pod") void this.#strategies.pod.routers.sync();
    else if (isMesh(this.via)) this.requeue();
  }

  /** Schedules a reconcile, because something may have changed. */
  requeue(): void {
    // #reconcile has already logged the error, and keeps it for `report`.
    this.#sync().catch(() => {});
  }

  /**
   * Called every second, to notice what no watch event reports: a failed reconcile, an expired grace period, or another
   * agent pod that has gone.
   */
  tick(): void {
    const isSettled = this.isWanted
      ? this.#phase !== "pending" && (this.via === "pod" || this.backends.agents().length === 1)
      : this.isRestored;
    if (this.#problem !== undefined || !isSettled) this.requeue();
  }

  /** Restores the Service, because the agent is shutting down and no other agent pod has taken it over. */
  restoreForShutdown(): void {
    this.#lifecycle = "leaving";
    this.requeue();
  }

  /** Stops reconciling, as the last step of a shutdown. It deletes only the slice that points at this pod. */
  async retire(): Promise<void> {
    this.#lifecycle = "retired";
    this.listeners.draining = true;
    await this.#sync();
    await this.#strategies.of(this.via).withdraw();
  }

  close(): void {
    this.#lifecycle = "retired";
    this.#strategies.close();
  }

  async #reconcile(): Promise<void> {
    try {
      await retryOnConflict(async () => {
        if (this.#lifecycle === "retired" || (this.isRestored && !this.isWanted)) return;
        await this.#reconcileOnce(await readService(this.#context.cluster, this.name, this.#routes.portsOn(this.name)));
      });
      this.#problem = undefined;
    } catch (error) {
      if (this.#problem !== messageOf(error)) this.#log(messageOf(error));
      this.#problem = messageOf(error);
      throw error;
    }
  }

  async #reconcileOnce(service: Service | undefined): Promise<void> {
    const record = this.#strategies.undoRecordOf(service);
    if (service && record && record.agent !== this.#context.pod.namespace) {
      this.#failure = divertedByOtherAgentError(service, record);
      return this.#markRestored();
    }
    if (this.#adopted && !record) this.#dropAdoptedState();
    if (service && this.isWanted) await this.#noticeRevert(service);
    if (this.isWanted && (await this.#divert(service))) return;
    // The next agent pod may have taken over while this reconcile was waiting.
    if (this.#lifecycle === "retired") return;
    if (this.#adopted && record && this.#anotherAgentServes()) return;
    if (this.#adopted) this.#dropAdoptedState();
    if (await this.#strategies.restore(service, this.via)) this.#markRestored();
  }

  /**
   * Resolves to false if this pod adopted the Service but lacks the label to serve it, and no route asks for it. Only a
   * laptop can add that label, so the Service is then restored.
   */
  async #divert(service: Service | undefined): Promise<boolean> {
    if (!service || this.isRestored) this.#phase = "pending";
    if (!service) throw new UserError(`The Service ${this.name.service} was deleted. Its routes return with it.`);
    this.listeners.draining = false;
    try {
      if (await this.#strategies.divert(service, this.via, this.enabled)) {
        this.#phase = "pending";
        this.#log(`diverted by ${this.via}`);
      }
    } catch (error) {
      if (codeOf(error) === "needs-label" && this.#adopted && this.#routes.countOn(this.name) === 0) return false;
      throw error;
    }
    if (this.#phase === "pending") void this.#verify();
    return true;
  }

  async #noticeRevert(service: Service): Promise<void> {
    const strategy = this.#strategies.of(this.via);
    const revert = strategy.revertOf(service);
    if (!revert || !this.#reverts.isOneTooMany(revert.version)) return;
    const { writer } = revert;
    const next = await strategyAfterReverts(this.#context.cluster, service, writer, this.#choice, strategy.hasFallback);
    if (next instanceof UserError) return this.#giveUp(next);
    this.#log(`${writer} keeps undoing the selector, so ${next} take over`);
    this.#choice = { ...this.#choice, via: next };
    this.#reverts.reset();
  }

  async #probe(): Promise<void> {
    if (!this.isWanted) return;
    const outcome = await this.#strategies.of(this.via).verify({
      isWanted: () => this.isWanted,
      lenient: this.#choice.force,
      knownUnverifiable: this.#phase === "unverified",
    });
    if (outcome === undefined || !this.isWanted) return;
    if (!(outcome instanceof UserError)) {
      this.#phase = outcome;
      this.#adopted = false;
    } else if (!this.#adopted && this.#problem === undefined) {
      this.#giveUp(outcome);
      this.requeue();
    }
  }

  #dropAdoptedState(): void {
    this.#keepUntil = 0;
    this.enabled = false;
  }

  #anotherAgentServes(): boolean {
    return this.backends.agentsExcept(this.#context.pod.name).some(({ conditions }) => conditions.serving);
  }

  #giveUp(failure: UserError): void {
    this.#failure = failure;
    this.#log(failure.message);
  }

  #markRestored(): void {
    if (!this.isRestored) this.#log("restored");
    this.#phase = "restored";
    this.#adopted = false;
    this.#restoredAt = performance.now();
    this.listeners.draining = true;
  }

  #log(text: string): void {
    this.#context.log(`${this.name.service}.${this.name.namespace}: ${text}`);
  }
}

function messageWithHint({ message, hint }: UserError): string {
  return hint ? `${message} ${hint}` : message;
}

/**
 * Counts how often others undo a diversion, to tell a teammate's one-off deploy from a controller, such as a GitOps
 * tool, that will always undo it.
 */
class RevertCounter {
  readonly #times = new Map<string, number>();

  /**
   * Records a revert, and returns whether there have been too many recently. Several reconciles may see the same
   * revert, so each is identified by the resourceVersion that it produced.
   */
  isOneTooMany(resourceVersion: string): boolean {
    const now = performance.now();
    for (const [version, time] of this.#times) if (now - time > REVERT_WINDOW_MS) this.#times.delete(version);
    this.#times.set(resourceVersion, now);
    return this.#times.size > MAX_REVERTS;
  }

  reset(): void {
    this.#times.clear();
  }
}

/** Decides what to do once `writer` has undone a diversion too often: switch to slices, or give up with this error. */
async function strategyAfterReverts(
  cluster: Cluster,
  service: Service,
  writer: string,
  { via, viaIsExplicit }: StrategyChoice,
  mayWriteSlices: boolean,
): Promise<"slices" | UserError> {
  const couldUseSlices = via === "selector" && mayWriteSlices;
  if (couldUseSlices && !viaIsExplicit && !(await isBehindIngress(cluster, service))) return "slices";
  const { name } = service.metadata;
  const change = isMesh(via) ? "the mesh's matches for" : "the change to";
  return new UserError(`${writer} keeps undoing ${change} the Service ${name}, so it was restored.`, {
    hint: `Pause that for this Service and intercept again${couldUseSlices ? ", or add --via slices" : ""}.`,
  });
}
