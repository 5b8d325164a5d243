import type { Socket } from "node:net";
import { AGENT_NAME, SELECTABLE_KEYS } from "../../shared/kube/agent-constants.ts";
import { unlessForbidden } from "../../shared/kube/cluster.ts";
import { isPodReady, PODS, type Pod } from "../../shared/kube/objects.ts";
import { forkObjectName, localRouteId, shortDigest } from "../../shared/protocol/sandbox/names.ts";
import { type DivertRequest, isMesh, type ServiceName } from "../../shared/protocol/tunnel/messages.ts";
import { agentSelectorKey } from "../../shared/resources/intercept/service-spec.ts";
import { codeOf, hintOf, messageOf, UserError } from "../../shared/util/errors.ts";
import type { ClusterCache } from "../cluster-cache.ts";
import type { AgentContext } from "../context.ts";
import { type Diversions, SIBLING_SERVICES_WARNING } from "../intercept/diversions.ts";
import type { Intercepts } from "../intercept/intercepts.ts";
import {
  AgentRoute,
  type AgentRouteSpec,
  isSamePort,
  type RouteDestination,
  type RouteHolder,
  type RouteRegistry,
} from "../intercept/routes.ts";
import type { PlannedRoute } from "./route-plan.ts";

/** The routes that a sandbox wants in one namespace. */
export interface DesiredRoutes extends Pick<DivertRequest, "via" | "force"> {
  sandbox: SandboxIdentity;
  routes: PlannedRoute[];
}

/** Those on one Service. */
interface ServiceRoutes {
  request: DivertRequest;
  drafts: AgentRouteSpec[];
}

const RETRY_MS = 15_000;
const OPEN_CONNECTIONS_WARNING =
  "Connections that callers already had open to its Services bypass the sandbox until they close.";

/** Keeps one sandbox's routes on the agent, and their Services diverted. Call one method at a time. */
export class SandboxRouting {
  readonly #deps: SandboxDependencies;
  readonly #holder: RouteHolder;
  readonly #problems = new Map<string, { text: string; retryAt: number }>();

  constructor(host: SandboxDependencies, sandbox: string) {
    this.#deps = host;
    this.#holder = { name: `sandbox ${sandbox}` };
  }

  get routes(): AgentRoute[] {
    return this.#deps.routes.of(this.#holder);
  }

  /** Why the sandbox has no routes on a Service that it wants. */
  problemOf(service: ServiceName): string | undefined {
    return this.#problems.get(serviceKey(service))?.text;
  }

  /** Throws what `establish` would refuse, and changes nothing. */
  async check(wishes: DesiredRoutes[]): Promise<void> {
    const { routes, diversions } = this.#deps;
    for (const { request, drafts } of this.#groupByService(wishes)) {
      routes.check(drafts);
      await diversions.check(await diversions.find(request), request);
    }
  }

  /** Resolves to warnings once every route works. `follow` then removes what is left over, or after a failure, added. */
  async establish(wishes: DesiredRoutes[]): Promise<string[]> {
    this.#problems.clear();
    const results = await Promise.allSettled(this.#groupByService(wishes).map((batch) => this.#divert(batch)));
    const failure = results.find((result) => result.status === "rejected");
    if (failure) throw failure.reason;
    return results.flatMap((result) => (result.status === "fulfilled" ? result.value : []));
  }

  /** Makes the routes match the wishes as far as it can, with nobody there to tell. */
  async reconcile(wishes: DesiredRoutes[]): Promise<void> {
    const batches = this.#groupByService(wishes);
    const held = this.routes;
    const missing = batches.filter(({ request, drafts }) => {
      const isDue = (this.#problems.get(serviceKey(request))?.retryAt ?? 0) <= performance.now();
      return isDue && drafts.some(({ id }) => !held.some(({ spec }) => spec.id === id));
    });
    if (missing.length > 0) {
      const self = await this.#ownPod();
      await Promise.all(missing.map((batch) => this.#tryAddRoutes(batch, self)));
    }
    const wanted = new Set(batches.flatMap(({ drafts }) => drafts.map(({ id }) => id)));
    const stale = this.routes.filter(({ spec }) => !wanted.has(spec.id));
    if (stale.length > 0) await this.#deps.intercepts.remove(stale);
  }

  /** Adds the routes of Services that are on the agent already, and diverts none. */
  async adoptDiverted(wishes: DesiredRoutes[]): Promise<void> {
    const self = await this.#ownPod();
    const joinable = this.#groupByService(wishes).filter(({ request }) => this.#canReuseDiversion(request, self));
    await Promise.all(joinable.map((batch) => this.#tryAddRoutes(batch, self)));
  }

  async #tryAddRoutes(batch: ServiceRoutes, self: Pod | undefined): Promise<void> {
    const { request } = batch;
    try {
      if (this.#canReuseDiversion(request, self)) this.#addRoutes(batch);
      else if (this.#deps.diversions.get(request)?.isWanted) return;
      // A Service that is pointed at a pod which is not ready has no endpoint.
      else if (!self || isPodReady(self)) await this.#divert(batch);
      this.#problems.delete(serviceKey(request));
    } catch (error) {
      const hint = codeOf(error) === "needs-label" ? "Apply the sandbox again." : hintOf(error);
      const text = `${messageOf(error)} ${hint ?? ""}`.trim();
      if (text !== this.problemOf(request)) this.#deps.context.log(`${this.#holder.name}: ${text}`);
      this.#problems.set(serviceKey(request), { text, retryAt: performance.now() + RETRY_MS });
    }
  }

  /** A route would keep a Service pointed at a label that only an earlier agent's pod was given. */
  #canReuseDiversion(request: ServiceName, self: Pod | undefined): boolean {
    const { diversions } = this.#deps;
    const key = agentSelectorKey(diversions.cache.service(request.namespace, request.service)?.spec.selector ?? {});
    const hasLabel = key === undefined || SELECTABLE_KEYS.includes(key) || self?.metadata.labels[key] === AGENT_NAME;
    return hasLabel && (diversions.get(request)?.isWanted ?? false);
  }

  async #divert(batch: ServiceRoutes): Promise<string[]> {
    const { diversions } = this.#deps;
    const { request } = batch;
    const isNew = !diversions.get(request)?.isWanted;
    const { warnings } = await diversions.divert(await diversions.find(request), request, () => this.#addRoutes(batch));
    if (!isNew) return [];
    // A sandbox takes a workload's other Services too, so what is said of those does not apply.
    return [
      ...warnings.filter((warning) => !warning.startsWith(SIBLING_SERVICES_WARNING)),
      ...(isMesh(request.via) ? [] : [OPEN_CONNECTIONS_WARNING]),
    ];
  }

  /** Returns the way to take it back. */
  #addRoutes({ request, drafts }: ServiceRoutes): () => void {
    const { routes, diversions, context: setting } = this.#deps;
    const held = this.routes;
    const fresh = drafts.filter(({ id }) => !held.some(({ spec }) => spec.id === id));
    const replaced = routes.check(fresh);
    const added = fresh.map((draft) => new AgentRoute(draft));
    for (const route of added) {
      const { port, rule } = route.spec;
      route.seenBefore = diversions.get(request)?.listeners.seen(port) ?? 0;
      route.aliases = replaced.find(({ spec }) => isSamePort(spec, route.spec))?.aliases ?? [];
      setting.log(`${this.#holder.name}: added the route ${serviceKey(request)}:${port} for the key ${rule.key}`);
    }
    routes.swap(replaced, added);
    return () => routes.swap(added, replaced);
  }

  #groupByService(wishes: DesiredRoutes[]): ServiceRoutes[] {
    const batches = new Map<string, ServiceRoutes>();
    for (const { sandbox: owner, routes, via, force } of wishes) {
      for (const planned of routes) {
        const { namespace, service } = planned;
        const batch = batches.get(serviceKey(planned)) ?? { request: { namespace, service, via, force }, drafts: [] };
        batch.drafts.push(draftRoute(this.#deps, this.#holder, owner, planned));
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

/** The rest of the agent, as sandboxes use it. */
export interface SandboxDependencies {
  context: AgentContext;
  routes: RouteRegistry;
  diversions: Diversions;
  intercepts: Intercepts;
}

/** The sandbox that a route is for. */
export interface SandboxIdentity {
  name: string;
  routingKey: string;
  laptop: string | undefined;
}

const CONNECT_TIMEOUT_MS = 3000;
const MAX_CONNECT_ATTEMPTS = 3;

/** The id covers all that decides where requests go, so a route whose id stays can keep its connections. */
export function draftRoute(
  host: SandboxDependencies,
  holder: RouteHolder,
  owner: SandboxIdentity,
  planned: PlannedRoute,
): AgentRouteSpec {
  const { workload, namespace, service, port, portName, targetPort, revision, mapping } = planned;
  const fork = forkObjectName(owner.name, workload.name);
  const [to, target] = mapping
    ? [mapping.toLocal, laptopTarget(host, owner.laptop, localRouteId(owner.routingKey, mapping))]
    : workload.type === "fork"
      ? [`${fork}:${targetPort}`, forkTarget(host, fork, planned)]
      : ["its own pods", virtualTarget(host, planned)];
  const id = shortDigest([owner, workload.name, namespace, service, port, portName, to, revision, mapping]);
  const rule = { key: owner.routingKey, matchers: [], match: "any" as const, all: false };
  const names = { sandbox: owner.name, workload: workload.name, workloadPort: targetPort };
  return { id, holder, target, namespace, service, port, portName, rule, to, ...names };
}

/** As kube-proxy chooses: the ready pods, or else those that still serve while they shut down. */
export function forkAddresses(view: ClusterCache, namespace: string, fork: string): string[] {
  const endpoints = view.slices(namespace, fork).flatMap((slice) => slice.endpoints);
  const ready = endpoints.filter(({ conditions }) => conditions.ready !== false);
  const usable = ready.length > 0 ? ready : endpoints.filter(({ conditions }) => conditions.serving);
  return usable.flatMap(({ addresses }) => addresses[0] ?? []);
}

function laptopTarget({ intercepts }: SandboxDependencies, identity: string | undefined, id: string): RouteDestination {
  const gone = (): Promise<never> => Promise.reject(new UserError("The laptop is gone.", { code: "laptop-gone" }));
  return {
    type: "laptop",
    isLive: () => intercepts.laptop(identity ?? "")?.isOffline === false,
    connect: () => intercepts.laptop(identity ?? "")?.connect(id) ?? gone(),
  };
}

/** A fork without a pod fails its requests. An answer from the original would pass for the fork's. */
function forkTarget(
  { context: setting, diversions }: SandboxDependencies,
  fork: string,
  { namespace, targetPort, workload }: PlannedRoute,
): RouteDestination {
  let turn = 0;
  async function connect(): Promise<Socket> {
    const addresses = forkAddresses(diversions.cache, namespace, fork);
    const first = turn++ % addresses.length;
    let why = "it has no ready pod";
    for (const address of [...addresses.slice(first), ...addresses.slice(0, first)].slice(0, MAX_CONNECT_ATTEMPTS)) {
      try {
        return await setting.network.connect({ address, port: targetPort }, CONNECT_TIMEOUT_MS);
      } catch (error) {
        why = messageOf(error);
      }
    }
    throw new UserError(`devtunnel cannot reach the fork ${workload.name}: ${why}.`);
  }
  return { type: "fork", subject: `The fork ${workload.name}`, isLive: () => true, connect };
}

function virtualTarget({ diversions }: SandboxDependencies, planned: PlannedRoute): RouteDestination {
  return {
    type: "virtual",
    subject: "The Service's pod",
    isLive: () => true,
    connect: () =>
      diversions.get(planned)?.backends.connect(planned.portName ?? "") ??
      Promise.reject(new UserError(`${planned.service} is no longer diverted.`)),
  };
}
