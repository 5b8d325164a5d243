import type { Cluster } from "../../shared/kube/cluster.ts";
import { SERVICES, type Service } from "../../shared/kube/objects.ts";
import { type DiversionReport, isMesh, type ServiceName, type Via } from "../../shared/protocol/tunnel/messages.ts";
import { retryOnConflict } from "../../shared/resources/intercept/writes.ts";
import { eventually } from "../../shared/util/async.ts";
import { codeOf, messageOf, UserError } from "../../shared/util/errors.ts";
import { serial } from "../../shared/util/serial.ts";
import type { ClusterCache } from "../cluster-cache.ts";
import type { AgentContext } from "../context.ts";
import { ServiceBackends } from "./backends.ts";
import { divertedByOtherAgentError, isBehindIngress, type StrategyChoice } from "./preflight.ts";
import type { RouteRegistry } from "./routes.ts";
import type { ServiceListeners } from "./service-listeners.ts";
import { DiversionStrategies } from "./strategies/strategies.ts";
import type { DiversionPhase } from "./strategies/strategy.ts";

const RESTORE_MS = 10_000;

/** One Service that is on the agent, on its way there, or on its way back: what is wanted, and the loop that does it. */
export class Diversion {
  readonly name: ServiceName;
  readonly backends: ServiceBackends;
  readonly listeners: ServiceListeners;
  enabled = false;
  readonly #setting: AgentContext;
  readonly #view: ClusterCache;
  readonly #routes: RouteRegistry;
  readonly #strategies: DiversionStrategies;
  readonly #reverts = new RevertCounter();
  readonly #sync = serial(() => this.#reconcile());
  readonly #verify = serial(() => this.#probe());
  #choice: StrategyChoice = { via: "selector", viaIsExplicit: false, force: false };
  #phase: DiversionPhase = "restored";
  /** Why we gave up. The routes stay, and the next claim tries again. */
  #failure: UserError | undefined;
  /** Why the last round did not get through. It is tried again. */
  #problem: string | undefined;
  /** Found in the cluster and not yet ours: its routes may return, or another agent pod may be serving it. */
  #adopted = false;
  #keepUntil = 0;
  #restoredAt = performance.now();
  #lifecycle: "serving" | "leaving" | "retired" = "serving";

  constructor(setting: AgentContext, view: ClusterCache, routes: RouteRegistry, name: ServiceName) {
    this.name = name;
    this.#setting = setting;
    this.#view = view;
    this.#routes = routes;
    this.backends = new ServiceBackends(view, setting.network, name.namespace, name.service);
    this.#strategies = new DiversionStrategies({
      agent: setting,
      cache: view,
      routes,
      name,
      backends: this.backends,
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

  /** Nothing refers to it any more, and no caller can still be sent here. */
  get isDisposable(): boolean {
    const lingered = performance.now() - this.#restoredAt > this.#setting.timing.lingerMs;
    const isNeeded = this.enabled || this.#routes.countOn(this.name) > 0 || this.listeners.connections > 0;
    return this.isRestored && lingered && !isNeeded;
  }

  get via(): Via {
    return this.#choice.via;
  }

  directPort(port: number): number | undefined {
    return this.#strategies.directPort(port);
  }

  report(): DiversionReport {
    const { enabled, via } = this;
    const common = { ...this.name, via, enabled, fallback: this.#strategies.of(via).hasFallback };
    if (this.#failure) return { ...common, state: "failed", reason: messageWithHint(this.#failure) };
    if (!this.isWanted) return { ...common, state: "restoring", reason: this.#problem };
    const state = this.#strategies.of(via).state(this.#phase, this.#problem);
    return { ...common, ...(state ?? { state: "pending", reason: this.#problem }) };
  }

  /** Takes over what an earlier agent left. Resolves once its ports are served. */
  async adopt(): Promise<void> {
    const service = this.#view.service(this.name.namespace, this.name.service);
    const record = this.#strategies.undoRecordOf(service);
    this.#adopted = true;
    this.#phase = "pending";
    if (service && record) {
      this.#choice = { via: record.via, viaIsExplicit: false, force: true };
      this.enabled = record.enabled;
      this.#keepUntil = performance.now() + this.#setting.timing.graceMs;
    }
    try {
      await this.#strategies.listenAsFound(service);
    } finally {
      this.requeue();
    }
  }

  /** Resolves once callers arrive. The caller has added its routes or set `enabled`, and undoes that on a rejection. */
  async establish(claim: StrategyChoice | undefined): Promise<void> {
    if (claim) this.#choice = claim;
    if (this.#failure) this.#reverts.reset();
    this.#failure = undefined;
    if (this.isRestored || !this.#anotherAgentServes()) this.#adopted = false;
    await this.#sync();
    this.#adopted = false;
    await this.#verify();
    if (this.#failure) throw this.#failure;
  }

  /** Call it when a route or `enabled` has gone. Resolves to a warning if the Service should be restored, and is not. */
  async release(): Promise<string | undefined> {
    this.#keepUntil = 0;
    const failed = await this.#sync().then(() => undefined, messageOf);
    if (!failed && (await eventually(() => this.isWanted || this.isRestored, RESTORE_MS))) return undefined;
    const why = failed ?? this.#problem ?? "Kubernetes has not given it its pods back yet.";
    return `${this.name.service} is not restored yet; the agent keeps trying. ${why}`;
  }

  /** Runs a round, since something may have changed. */
  requeue(): void {
    this.#sync().catch(() => {});
  }

  /** For what no event announces: a round that failed, a wait that is over, an agent pod that has gone. */
  tick(): void {
    const isSettled = this.isWanted
      ? this.#phase !== "pending" && this.backends.agents().length === 1
      : this.isRestored;
    if (this.#problem !== undefined || !isSettled) this.requeue();
  }

  /** The agent is shutting down, and no successor serves this Service. */
  restoreForShutdown(): void {
    this.#lifecycle = "leaving";
    this.requeue();
  }

  /** The agent is shutting down, and writes no more. Only its own detour slice goes. */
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
        await this.#reconcileOnce(await this.#setting.cluster.get(SERVICES, this.name.namespace, this.name.service));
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
    if (service && record && record.agent !== this.#setting.pod.namespace) {
      this.#failure = divertedByOtherAgentError(service, record);
      return this.#markRestored();
    }
    if (this.#adopted && !record) this.#dropAdoptedState();
    if (service && this.isWanted) await this.#noticeRevert(service);
    if (this.isWanted && (await this.#divert(service))) return;
    // A successor may have taken over since this round began.
    if (this.#lifecycle === "retired") return;
    if (this.#adopted && record && this.#anotherAgentServes()) return;
    if (this.#adopted) this.#dropAdoptedState();
    if (await this.#strategies.restore(service)) this.#markRestored();
  }

  /** Resolves to false if this pod cannot take the Service over, and nobody has asked it to. */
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
    const way = this.#strategies.of(this.via);
    const revert = way.revertOf(service);
    if (!revert || !this.#reverts.isOneTooMany(revert.version)) return;
    const { writer } = revert;
    const answer = await strategyAfterReverts(this.#setting.cluster, service, writer, this.#choice, way.hasFallback);
    if (answer instanceof UserError) return this.#giveUp(answer);
    this.#log(`${writer} keeps undoing the selector, so ${answer} take over`);
    this.#choice = { ...this.#choice, via: answer };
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
    return this.backends.agentsExcept(this.#setting.pod.name).some(({ conditions }) => conditions.serving);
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
    this.#setting.log(`${this.name.service}.${this.name.namespace}: ${text}`);
  }
}

function messageWithHint({ message, hint }: UserError): string {
  return hint ? `${message} ${hint}` : message;
}

const MAX_REVERTS = 2;
const REVERT_WINDOW_MS = 120_000;

/** Tells a teammate's deploy, which undoes a diversion once, from a controller that will always undo it. */
export class RevertCounter {
  readonly #times = new Map<string, number>();

  /** One revert may be seen in several rounds, so each is counted by the version of the Service that it made. */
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

/** Once `writer` has undone a diversion too often: the way to go on by, or why there is none. */
export async function strategyAfterReverts(
  cluster: Cluster,
  service: Service,
  writer: string,
  { via, viaIsExplicit: viaIsChosen }: StrategyChoice,
  mayWriteSlices: boolean,
): Promise<"slices" | UserError> {
  const couldUseSlices = via === "selector" && mayWriteSlices;
  if (couldUseSlices && !viaIsChosen && !(await isBehindIngress(cluster, service))) return "slices";
  const { name } = service.metadata;
  const change = isMesh(via) ? "the mesh's matches for" : "the change to";
  return new UserError(`${writer} keeps undoing ${change} the Service ${name}, so it was restored.`, {
    hint: `Pause that for this Service and intercept again${couldUseSlices ? ", or add --via slices" : ""}.`,
  });
}
