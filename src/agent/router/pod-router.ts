import { once } from "node:events";
import type { Duplex } from "node:stream";
import { hasStatus } from "../../shared/kube/cluster.ts";
import type { Pod } from "../../shared/kube/objects.ts";
import { type PortReport, type RouterReport, RULES_MISSING } from "../../shared/protocol/router/api.ts";
import {
  attachFailure,
  currentAttachedRouter,
  isContainerRunning,
  lastRouterExit,
  type RouterContainer,
} from "../../shared/resources/router/containers.ts";
import { attachObstacle, memoryObstacle } from "../../shared/resources/router/obstacles.ts";
import { eventually, pause, resultWithin } from "../../shared/util/async.ts";
import { ignoreError, logIgnored } from "../../shared/util/debug-log.ts";
import { codeOf, messageOf, UserError } from "../../shared/util/errors.ts";
import { oneLine } from "../../shared/util/one-line.ts";
import { serial } from "../../shared/util/serial.ts";
import { type RoutedPort, RouterLink } from "./link.ts";
import type { PodAccess } from "./pod-access.ts";

/** What one Service needs of a router. */
interface RouterUse {
  ports: RoutedPort[];
  /** Whether the user accepts that the router may take the pod over its memory limit. */
  force: boolean;
}

/** Why a pod's requests do not pass a router. `text` is a phrase about the pod. */
export interface RouterProblem {
  text: string;
  /** False while the router may yet come up by itself. */
  isLasting: boolean;
  /** True if a sidecar would not have this problem. */
  isAboutAttaching?: boolean;
}

interface PodRouterOptions {
  access: PodAccess;
  /** Left out if the router is to be attached. */
  sidecar: RouterContainer | undefined;
  liveKeys(): string[];
  log(text: string): void;
}

const STARTING: RouterProblem = { text: "its router is starting", isLasting: false };
const FIRST_RETRY_MS = 100;
const MAX_RETRY_MS = 3000;
/** The retries stay quick for this long, which is about what a router takes to start once its images are there. */
const QUICK_RETRIES_MS = 3000;
const LOAD_MS = 3000;
/** A router whose container runs, and that has taken no link for this long, is replaced. It doubles each time. */
const FIRST_PATIENCE_MS = 8000;
/** Routers that keep ending would soon use up the pod's limit, so it gets only so many within this time. */
const ATTACH_RATE = { routers: 4, withinMs: 600_000 };

/** Keeps one pod supplied with a router, a link to it, and the rules of every Service that uses it. */
export class PodRouter {
  #pod: Pod;
  readonly #options: PodRouterOptions;
  readonly #uses = new Map<object, RouterUse>();
  #isClosed = false;
  #reports = new Map<string, PortReport>();
  #link: RouterLink | undefined;
  #problem = STARTING;
  #sentConfig = "";
  #isConnecting = false;
  #attachTimes: number[] = [];
  #unresponsive: { name: string; since: number } | undefined;
  #patienceMs = FIRST_PATIENCE_MS;

  constructor(pod: Pod, options: PodRouterOptions) {
    this.#pod = pod;
    this.#options = options;
  }

  get pod(): Pod {
    return this.#pod;
  }

  /** Takes a newer state of the pod. The response to an attach may be ahead of a watch, or behind it. */
  update(pod: Pod): void {
    if (BigInt(pod.metadata.resourceVersion) > BigInt(this.#pod.metadata.resourceVersion)) this.#pod = pod;
  }

  get hasUsers(): boolean {
    return this.#uses.size > 0;
  }

  /** Sets what `user` needs, or with undefined ends its use. Resolves once a linked router has been told. */
  use(user: object, use: RouterUse | undefined): Promise<void> {
    if (use) this.#uses.set(user, use);
    else this.#uses.delete(user);
    void this.#keepLinked();
    return this.#configure();
  }

  /** Returns the pod's port on which this router serves that port of a Service, if it does. */
  serves(id: string): number | undefined {
    return this.#port(id)?.config.podPort;
  }

  /** Says why new connections to a Service's port do not pass the router, or returns undefined if they do. */
  problemOf(id: string): RouterProblem | undefined {
    if (!this.#link) return this.#problem;
    const report = this.#reports.get(id);
    if (!report) return STARTING;
    if (!report.problem) return undefined;
    // The rules are loaded by another container, which may be slower than the router's.
    const failure = attachFailure(this.pod);
    if (failure) return { text: failure, isLasting: true, isAboutAttaching: true };
    return { text: report.problem, isLasting: report.problem !== RULES_MISSING };
  }

  bypassing(id: string): string[] {
    return this.#reports.get(id)?.bypassing ?? [];
  }

  /** Whether another agent pod has configured all the ports of `user` too. */
  isSharedFor(user: object): boolean {
    return (this.#uses.get(user)?.ports ?? []).every(({ config }) => this.#reports.get(config.id)?.isShared);
  }

  /** Connects to the application past the router's rules, if the router takes this port. */
  dialApplication(podPort: number): Duplex | undefined {
    const isTaken = this.#ports().some(({ config }) => config.podPort === podPort);
    return isTaken ? this.#link?.dialApplication(podPort) : undefined;
  }

  close(): void {
    this.#isClosed = true;
    this.#link?.close();
  }

  #ports(): RoutedPort[] {
    return [...this.#uses.values()].flatMap(({ ports }) => ports);
  }

  #port(id: string): RoutedPort | undefined {
    return this.#ports().find(({ config }) => config.id === id);
  }

  readonly #configure = serial(async (): Promise<void> => {
    const ports = this.#ports().map(({ config }) => config);
    const config = { ports, liveKeys: ports.length > 0 ? this.#options.liveKeys() : [] };
    const text = JSON.stringify(config);
    if (!this.#link || text === this.#sentConfig) return;
    this.#sentConfig = text;
    const link = this.#link;
    await link.configure(config).catch((error: unknown) => {
      logIgnored("configuring a router", error);
      link.close();
    });
  });

  #onReport({ ports }: RouterReport): void {
    this.#reports = new Map(ports.map((report) => [report.id, report]));
    for (const { id, requests } of ports) this.#port(id)?.count(requests);
  }

  /** Links to the router, and again whenever the link is lost, for as long as a port needs it. */
  async #keepLinked(): Promise<void> {
    if (this.#isConnecting) return;
    this.#isConnecting = true;
    for (let since = performance.now(); this.#ports().length > 0 && !this.#isClosed; ) {
      const { pod } = this;
      const link = await this.#tryToLink().catch((error: unknown) => this.#noteFailure(error));
      if (link) {
        await this.#useLink(link);
        since = performance.now();
      }
      const overdueMs = performance.now() - since - QUICK_RETRIES_MS;
      await pause(FIRST_RETRY_MS);
      // A change of the pod, such as the end of an image's pull, makes the retries quick again.
      const hasChanged = (): boolean => this.pod !== pod || this.#isClosed;
      if (await eventually(hasChanged, Math.min(MAX_RETRY_MS, overdueMs / 4))) since = performance.now();
    }
    this.#isConnecting = false;
  }

  async #useLink(link: RouterLink): Promise<void> {
    if (this.#isClosed) return link.close();
    this.#link = link;
    this.#unresponsive = undefined;
    this.#sentConfig = "";
    void this.#configure();
    await link.closed;
    this.#link = undefined;
    this.#reports.clear();
    this.#problem = { text: "the link to its router was lost", isLasting: false };
  }

  #noteFailure(error: unknown): undefined {
    const text = oneLine(messageOf(error)).replace(/\.$/, "");
    if (text !== this.#problem.text) this.#options.log(`${this.pod.metadata.name}: ${text}`);
    const isLasting = codeOf(error) === "no-router" || hasStatus(error, 400, 403, 422);
    this.#problem = { text, isLasting, isAboutAttaching: isLasting && !this.#options.sidecar };
  }

  /** Takes one step towards a link. Resolves to undefined if it must be called again. */
  async #tryToLink(): Promise<RouterLink | undefined> {
    const { sidecar } = this.#options;
    if (this.pod.metadata.deletionTimestamp) return undefined;
    if (sidecar) return this.#open(sidecar);
    const failure = attachFailure(this.pod);
    if (failure) throw new UserError(failure, { code: "no-router" });
    const router = currentAttachedRouter(this.pod);
    if (!router) return this.#attach();
    if (this.#hasGivenUpOn(router)) {
      // Where no other router can be attached, this one may still recover.
      return this.#attach().catch((error: unknown) => this.#open(router).catch(() => Promise.reject(error)));
    }
    // A pod's status lags by up to a second, so a router that seems not to run yet gets its code at once.
    const isRunning = isContainerRunning(this.pod, router.name);
    const link = isRunning ? await this.#open(router).catch(unlessRefused) : undefined;
    if (link) return link;
    await this.#sendCode(router.loadPort);
    return this.#open(router).catch(unlessRefused);
  }

  #hasGivenUpOn({ name }: RouterContainer): boolean {
    return this.#unresponsive?.name === name && performance.now() - this.#unresponsive.since > this.#patienceMs;
  }

  async #attach(): Promise<undefined> {
    const { access, log } = this.#options;
    const { pod } = this;
    this.#attachTimes = this.#attachTimes.filter((time) => performance.now() - time < ATTACH_RATE.withinMs);
    if (this.#attachTimes.length >= ATTACH_RATE.routers) {
      throw new UserError(`its routers keep failing (${lastRouterExit(pod) ?? "no response"})`, { code: "no-router" });
    }
    const isForced = [...this.#uses.values()].some(({ force }) => force);
    const obstacle =
      attachObstacle(pod) ?? (isForced ? undefined : await memoryObstacle(pod, () => access.memoryUsage(pod)));
    if (obstacle) throw new UserError(obstacle, { code: "no-router" });
    const patched = await access.attach(pod);
    this.update(patched);
    this.#attachTimes.push(performance.now());
    if (this.#unresponsive && currentAttachedRouter(pod)) this.#patienceMs *= 2;
    this.#unresponsive = undefined;
    this.#problem = STARTING;
    log(`${pod.metadata.name}: attached ${currentAttachedRouter(patched)?.name}`);
  }

  async #open({ name, linkPort }: RouterContainer): Promise<RouterLink> {
    const transport = await this.#options.access.connect(this.pod, linkPort).catch((error: unknown) => {
      // The API server or the node is at fault, which says nothing about the router.
      this.#unresponsive = undefined;
      throw error;
    });
    if (isContainerRunning(this.pod, name) && this.#unresponsive?.name !== name) {
      this.#unresponsive = { name, since: performance.now() };
    }
    return RouterLink.open(transport, { port: (id) => this.#port(id), onReport: (report) => this.#onReport(report) });
  }

  /** The loader closes the connection once it has all the code. If nothing listens, the connection fails as quickly. */
  async #sendCode(port: number): Promise<void> {
    const { access } = this.#options;
    const stream = await access.connect(this.pod, port);
    stream.on("error", ignoreError("sending a router its code")).resume().write(access.code);
    await resultWithin(LOAD_MS, Promise.race([once(stream, "end"), once(stream, "close")]));
    stream.destroy();
  }
}

/** A link that closes at once means that nothing listens yet. */
function unlessRefused(error: unknown): undefined {
  if (codeOf(error) !== "peer-gone") throw error;
}
