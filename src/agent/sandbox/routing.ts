// Turns a sandbox's planned routes into routes of the agent, and diverts the Services that they are on.

import type { Socket } from "node:net";
import { AGENT_NAME, SELECTABLE_KEYS } from "../../shared/kube/agent-constants.ts";
import { unlessForbidden } from "../../shared/kube/cluster.ts";
import { isPodReady, PODS, type Pod } from "../../shared/kube/objects.ts";
import { forkObjectName, localRouteId, shortDigest } from "../../shared/protocol/sandbox/names.ts";
import { type DivertRequest, isMesh, type ServiceName } from "../../shared/protocol/tunnel/messages.ts";
import { agentSelectorKey } from "../../shared/resources/intercept/service-spec.ts";
import { logIgnored } from "../../shared/util/debug-log.ts";
import { codeOf, hintOf, messageOf, UserError } from "../../shared/util/errors.ts";
import type { ClusterCache } from "../cluster-cache.ts";
import type { AgentContext } from "../context.ts";
import { SIBLING_SERVICES_WARNING } from "../intercept/describe.ts";
import type { Diversions } from "../intercept/diversions.ts";
import type { Intercepts } from "../intercept/intercepts.ts";
import {
  AgentRoute,
  type AgentRouteSpec,
  isSamePort,
  type RouteDestination,
  type RouteHolder,
} from "../intercept/route.ts";
import type { RouteRegistry } from "../intercept/routes.ts";
import type { PlannedRoute } from "./route-plan.ts";

/** The parts of the agent that sandboxes use. */
export interface SandboxDependencies {
  context: AgentContext;
  routes: RouteRegistry;
  diversions: Diversions;
  intercepts: Intercepts;
}

/** Identifies the sandbox that a route belongs to. `laptop` is the laptop that serves its `local` workloads. */
export interface SandboxIdentity {
  name: string;
  routingKey: string;
  laptop: string | undefined;
}

/** The routes that a sandbox wants in one namespace. */
export interface DesiredRoutes extends Pick<DivertRequest, "via" | "force"> {
  sandbox: SandboxIdentity;
  routes: PlannedRoute[];
}

/** The desired routes on one Service, and the request that diverts that Service. */
interface ServiceRoutes {
  request: DivertRequest;
  specs: AgentRouteSpec[];
}

const CONNECT_TIMEOUT_MS = 3000;
const MAX_CONNECT_ATTEMPTS = 3;
const RETRY_MS = 15_000;
const OPEN_CONNECTIONS_WARNING =
  "Connections that callers already had open to its Services bypass the sandbox until they close.";

/** Keeps one sandbox's routes registered, and their Services diverted. Calls to its methods must not overlap. */
export class SandboxRouting {
  readonly #deps: SandboxDependencies;
  readonly #holder: RouteHolder;
  readonly #problems = new Map<string, { text: string; retryAt: number }>();

  constructor(deps: SandboxDependencies, sandbox: string) {
    this.#deps = deps;
    this.#holder = { name: `sandbox ${sandbox}` };
  }

  get routes(): AgentRoute[] {
    return this.#deps.routes.of(this.#holder);
  }

  /** Explains why the sandbox's routes could not be added to this Service, if the last attempt failed. */
  problemOf(service: ServiceName): string | undefined {
    return this.#problems.get(serviceKey(service))?.text;
  }

  /** A dry run of `establish`: it throws if a route or a diversion would be refused, and changes nothing. */
  async check(desired: DesiredRoutes[]): Promise<void> {
    const { routes, diversions } = this.#deps;
    for (const { request, specs } of this.#groupByService(desired)) {
      routes.check(specs);
      await diversions.check(await diversions.find(request), request);
    }
  }

  /**
   * Adds the routes during an apply, and resolves to warnings once they all work. Call `reconcile` afterwards: it
   * removes the previous apply's routes after a success, and this one's after a failure.
   */
  async establish(desired: DesiredRoutes[]): Promise<string[]> {
    this.#problems.clear();
    const results = await Promise.allSettled(this.#groupByService(desired).map((batch) => this.#divert(batch)));
    const failure = results.find((result) => result.status === "rejected");
    if (failure) throw failure.reason;
    return results.flatMap((result) => (result.status === "fulfilled" ? result.value : []));
  }

  /**
   * Adds missing routes and removes stale ones, in the background. No user is waiting for the result, so a route that
   * cannot be added is recorded for `problemOf` and tried again later.
   */
  async reconcile(desired: DesiredRoutes[]): Promise<void> {
    const batches = this.#groupByService(desired);
    const current = this.routes;
    const missing = batches.filter(({ request, specs }) => {
      const isDue = (this.#problems.get(serviceKey(request))?.retryAt ?? 0) <= performance.now();
      return isDue && specs.some(({ id }) => !current.some(({ spec }) => spec.id === id));
    });
    if (missing.length > 0) {
      const ownPod = await this.#ownPod();
      await Promise.all(missing.map((batch) => this.#tryAddRoutes(batch, ownPod)));
    }
    const wanted = new Set(batches.flatMap(({ specs }) => specs.map(({ id }) => id)));
    const stale = this.routes.filter(({ spec }) => !wanted.has(spec.id));
    if (stale.length > 0) await this.#deps.intercepts.remove(stale);
  }

  /**
   * Adds the routes of the Services that are already diverted, and diverts no others. It runs when the agent starts.
   */
  async adoptDiverted(desired: DesiredRoutes[]): Promise<void> {
    const ownPod = await this.#ownPod();
    const diverted = this.#groupByService(desired).filter(({ request }) => this.#canReuseDiversion(request, ownPod));
    await Promise.all(diverted.map((batch) => this.#tryAddRoutes(batch, ownPod)));
  }

  async #tryAddRoutes(batch: ServiceRoutes, ownPod: Pod | undefined): Promise<void> {
    const { request } = batch;
    try {
      if (this.#canReuseDiversion(request, ownPod)) this.#addRoutes(batch);
      else if (this.#deps.diversions.get(request)?.isWanted) return;
      // Wait until the agent's own pod is ready, or the diverted Service would have no endpoints.
      else if (!ownPod || isPodReady(ownPod)) await this.#divert(batch);
      this.#problems.delete(serviceKey(request));
    } catch (error) {
      const hint = codeOf(error) === "needs-label" ? "Apply the sandbox again." : hintOf(error);
      const text = `${messageOf(error)} ${hint ?? ""}`.trim();
      if (text !== this.problemOf(request)) this.#deps.context.log(`${this.#holder.name}: ${text}`);
      this.#problems.set(serviceKey(request), { text, retryAt: performance.now() + RETRY_MS });
    }
  }

  /**
   * Whether the Service is already diverted to this agent's pod. Its selector may use a label that only an earlier
   * agent's pod was given, and adding a route would then keep the Service pointed at no pod.
   */
  #canReuseDiversion(request: ServiceName, ownPod: Pod | undefined): boolean {
    const { diversions } = this.#deps;
    const key = agentSelectorKey(diversions.cache.service(request.namespace, request.service)?.spec.selector ?? {});
    const hasLabel = key === undefined || SELECTABLE_KEYS.includes(key) || ownPod?.metadata.labels[key] === AGENT_NAME;
    return hasLabel && (diversions.get(request)?.isWanted ?? false);
  }

  async #divert(batch: ServiceRoutes): Promise<string[]> {
    const { diversions } = this.#deps;
    const { request } = batch;
    const isNew = !diversions.get(request)?.isWanted;
    const { warnings, diversion } = await diversions.divert(await diversions.find(request), request, () =>
      this.#addRoutes(batch),
    );
    if (!isNew) return [];
    // A sandbox also diverts the workload's other Services, so the warning that callers can use those does not apply.
    return [
      ...warnings.filter((warning) => !warning.startsWith(SIBLING_SERVICES_WARNING)),
      ...(isMesh(diversion.via) ? [] : [OPEN_CONNECTIONS_WARNING]),
    ];
  }

  /** Registers the routes that are new. Returns a function that undoes this. */
  #addRoutes({ request, specs }: ServiceRoutes): () => void {
    const { routes, diversions, context } = this.#deps;
    const current = this.routes;
    const fresh = specs.filter(({ id }) => !current.some(({ spec }) => spec.id === id));
    const replaced = routes.check(fresh);
    const added = fresh.map((spec) => new AgentRoute(spec));
    for (const route of added) {
      const { port, rule } = route.spec;
      route.seenBefore = diversions.get(request)?.listeners.seen(port) ?? 0;
      route.aliases = replaced.find(({ spec }) => isSamePort(spec, route.spec))?.aliases ?? [];
      context.log(`${this.#holder.name}: added the route ${serviceKey(request)}:${port} for the key ${rule.key}`);
    }
    routes.swap(replaced, added);
    return () => routes.swap(added, replaced);
  }

  #groupByService(desired: DesiredRoutes[]): ServiceRoutes[] {
    const batches = new Map<string, ServiceRoutes>();
    for (const { sandbox, routes, via, force } of desired) {
      for (const planned of routes) {
        const { namespace, service } = planned;
        const batch = batches.get(serviceKey(planned)) ?? { request: { namespace, service, via, force }, specs: [] };
        batch.specs.push(routeSpecOf(this.#deps, this.#holder, sandbox, planned));
        batches.set(serviceKey(planned), batch);
      }
    }
    return [...batches.values()];
  }

  #ownPod(): Promise<Pod | undefined> {
    const { cluster, pod } = this.#deps.context;
    return unlessForbidden(cluster.get(PODS, pod.namespace, pod.name));
  }
}

function serviceKey({ namespace, service }: ServiceName): string {
  return `${service}.${namespace}`;
}

/**
 * Builds the spec of one route. Its id is a digest of everything that decides where requests go, so a route whose id is
 * unchanged by an apply can stay in place and keep its connections.
 */
function routeSpecOf(
  deps: SandboxDependencies,
  holder: RouteHolder,
  sandbox: SandboxIdentity,
  planned: PlannedRoute,
): AgentRouteSpec {
  const { workload, namespace, service, port, portName, targetPort, revision, mapping } = planned;
  const fork = forkObjectName(sandbox.name, workload.name);
  const [to, target] = mapping
    ? [mapping.toLocal, laptopDestination(deps, sandbox.laptop, localRouteId(sandbox.routingKey, mapping))]
    : workload.type === "fork"
      ? [`${fork}:${targetPort}`, forkDestination(deps, fork, planned)]
      : ["its own pods", virtualDestination(deps, planned)];
  const id = shortDigest([sandbox, workload.name, namespace, service, port, portName, to, revision, mapping]);
  const rule = { key: sandbox.routingKey, matchers: [], match: "any" as const, all: false };
  const names = { sandbox: sandbox.name, workload: workload.name, workloadPort: targetPort };
  return { id, holder, target, namespace, service, port, portName, rule, to, ...names };
}

/**
 * Returns a fork's pod addresses as kube-proxy would: the ready pods, or else the terminating ones that still serve.
 */
export function forkAddresses(cache: ClusterCache, namespace: string, fork: string): string[] {
  const endpoints = cache.slices(namespace, fork).flatMap((slice) => slice.endpoints);
  const ready = endpoints.filter(({ conditions }) => conditions.ready !== false);
  const usable = ready.length > 0 ? ready : endpoints.filter(({ conditions }) => conditions.serving);
  return usable.flatMap(({ addresses }) => addresses[0] ?? []);
}

function laptopDestination(
  { intercepts }: SandboxDependencies,
  identity: string | undefined,
  id: string,
): RouteDestination {
  const gone = (): Promise<never> => Promise.reject(new UserError("The laptop is gone.", { code: "laptop-gone" }));
  return {
    type: "laptop",
    isLive: () => intercepts.laptop(identity ?? "")?.isOffline === false,
    connect: () => intercepts.laptop(identity ?? "")?.connect(id) ?? gone(),
  };
}

/**
 * Connects to a fork's pods, round robin. If none can be reached, the request fails. It does not fall back to the
 * original workload, because the caller would mistake that response for the fork's.
 */
function forkDestination(
  { context, diversions }: SandboxDependencies,
  fork: string,
  { namespace, targetPort, workload }: PlannedRoute,
): RouteDestination {
  let next = 0;
  async function connect(): Promise<Socket> {
    const addresses = forkAddresses(diversions.cache, namespace, fork);
    const first = next++ % addresses.length;
    let why = "it has no ready pod";
    for (const address of [...addresses.slice(first), ...addresses.slice(0, first)].slice(0, MAX_CONNECT_ATTEMPTS)) {
      try {
        return await context.network.connect({ address, port: targetPort }, CONNECT_TIMEOUT_MS);
      } catch (error) {
        logIgnored("connecting to one of a fork's pods", error);
        why = messageOf(error);
      }
    }
    throw new UserError(`devtunnel cannot reach the fork ${workload.name}: ${why}.`);
  }
  return { type: "fork", subject: `The fork ${workload.name}`, isLive: () => true, connect };
}

/** A `virtual` workload has no pods of its own. Its requests go to the original's pods. */
function virtualDestination({ context, diversions }: SandboxDependencies, planned: PlannedRoute): RouteDestination {
  return {
    type: "virtual",
    subject: "The Service's pod",
    isLive: () => true,
    async connect() {
      const backends = diversions.get(planned)?.backends;
      if (!backends) throw new UserError(`${planned.service} is no longer diverted.`);
      const portName = planned.portName ?? "";
      const pod = diversions.routers.isEmpty ? undefined : backends.pick(portName);
      if (!pod) return backends.connect(portName);
      return diversions.routers.dialPastRouter(pod) ?? context.network.connect(pod, CONNECT_TIMEOUT_MS);
    },
  };
}
