import { type EndpointSlice, SERVICE_NAME_LABEL, SERVICES, type Service } from "../../shared/kube/objects.ts";
import {
  type DivertRequest,
  type DivertResult,
  isMesh,
  type ServiceName,
} from "../../shared/protocol/tunnel/messages.ts";
import { diversionRefOf, roleOf } from "../../shared/resources/intercept/managed-objects.ts";
import { declaredProtocol } from "../../shared/resources/intercept/service-ports.ts";
import { declaredSpec } from "../../shared/resources/intercept/service-spec.ts";
import { readUndoRecord } from "../../shared/resources/intercept/undo-record.ts";
import { codeOf, messageOf, UserError } from "../../shared/util/errors.ts";
import { ClusterCache } from "../cluster-cache.ts";
import type { AgentContext, AgentNetwork, SocketAddress } from "../context.ts";
import { ServiceBackends } from "./backends.ts";
import { Diversion } from "./diversion.ts";
import { preflight, type StrategyChoice } from "./preflight.ts";
import { findPreflightIssues, type PreflightIssue, unsupportedServiceIssue } from "./preflight-issues.ts";
import type { RouteRegistry } from "./routes.ts";

/** Registers what keeps a Service diverted (routes, a tap or `enabled`), and returns a function that undoes it. */
type Hold = (diversion: Diversion) => () => void;

/** The first words of the warning about other Services that select the same pods. Other code recognizes it by them. */
export const SIBLING_SERVICES_WARNING = "Its pods also serve";

const TICK_MS = 1000;
const MAX_DIVERSIONS = 500;
const EXAMINE_CONCURRENCY = 16;

/** Holds a Diversion for each Service that this agent diverts, and passes the cluster's changes on to it. */
export class Diversions {
  readonly cache: ClusterCache;
  readonly #context: AgentContext;
  readonly #routes: RouteRegistry;
  readonly #all = new Map<string, Diversion>();
  readonly #adoptions = new Set<Promise<void>>();
  #isAdopting = true;

  constructor(context: AgentContext, routes: RouteRegistry) {
    this.#context = context;
    this.#routes = routes;
    this.cache = new ClusterCache(context);
    routes.onChange = () => {
      for (const diversion of this.#all.values()) if (isMesh(diversion.via)) diversion.requeue();
    };
  }

  /** Starts watching the cluster. Resolves once this pod serves every Service that an earlier agent left diverted. */
  async start(signal: AbortSignal): Promise<void> {
    const changed = (namespace: string, service: string): void => {
      const diversion = this.get({ namespace, service });
      diversion?.backends.refresh();
      diversion?.requeue();
    };
    await this.cache.open({ changed, found: (service) => this.#adopt(service) }, signal);
    await Promise.all(this.#adoptions);
    const timer = setInterval(() => this.#tick(), TICK_MS).unref();
    signal.addEventListener("abort", () => clearInterval(timer));
  }

  /** Called at shutdown, after which any newly diverted Service belongs to the next agent pod. */
  stopAdopting(): void {
    this.#isAdopting = false;
  }

  list(): Diversion[] {
    return [...this.#all.values()];
  }

  get(name: ServiceName): Diversion | undefined {
    return this.#all.get(keyOf(name));
  }

  /**
   * Reads a Service from the API server. Throws if it is out of scope, missing, or of a type that cannot be diverted.
   */
  async find({ namespace, service: name }: ServiceName): Promise<Service> {
    this.requireInScope(namespace);
    const service = await this.#context.cluster.get(SERVICES, namespace, name);
    if (!service) throw this.cache.noSuchService({ namespace, service: name });
    const issue = unsupportedServiceIssue(service, declaredSpec(service, readUndoRecord(service)));
    if (issue) throw new UserError(issue.message, { hint: issue.hint });
    return service;
  }

  /**
   * Runs the preflight checks, calls `hold` and diverts the Service. Resolves once its traffic arrives at the agent. On
   * a failure, it undoes `hold` and restores the Service unless something else needs it.
   */
  async divert(service: Service, request: DivertRequest, hold: Hold): Promise<DivertResult> {
    const choice = await this.#chooseStrategy(service, request);
    const diversion = this.#ensure(request);
    const undoHold = hold(diversion);
    try {
      await diversion.establish(choice);
    } catch (error) {
      undoHold();
      // With `needs-label` the Service has not been changed, and the laptop is waiting to label this pod and try again.
      // So that error does not wait for the restore.
      const released = diversion.release();
      if (codeOf(error) !== "needs-label") await released;
      throw error;
    }
    return describeDiversion(this.#context, this.cache, service, diversion);
  }

  /**
   * Restores those of these Services that nothing needs any more. Call it after removing routes or taps. Resolves to a
   * warning for each Service that should be restored and is not yet.
   */
  async release(names: ServiceName[]): Promise<string[]> {
    const released = [...new Set(names.flatMap((name) => this.get(name) ?? []))].map((diversion) =>
      diversion.release(),
    );
    return (await Promise.all(released)).flatMap((warning) => warning ?? []);
  }

  /** Runs the preflight checks of `divert`, and changes nothing. */
  async check(service: Service, request: DivertRequest): Promise<void> {
    await this.#chooseStrategy(service, request);
  }

  /** Lists the preflight issues of every Service in a namespace that is of a type that can be diverted. */
  async examine(namespace: string): Promise<(PreflightIssue & { service: string })[]> {
    this.requireInScope(namespace);
    const queue = this.cache.services(namespace);
    const found: (PreflightIssue & { service: string })[] = [];
    const work = async (): Promise<void> => {
      for (let service = queue.pop(); service; service = queue.pop()) {
        const { name } = service.metadata;
        const declared = declaredSpec(service, readUndoRecord(service));
        if (unsupportedServiceIssue(service, declared)) continue;
        const issues = await findPreflightIssues(this.#context, service, declared, this.#backendsOf(service));
        found.push(...issues.map((issue) => ({ ...issue, service: name })));
      }
    };
    await Promise.all(Array.from({ length: EXAMINE_CONCURRENCY }, work));
    return found.sort((a, b) => a.service.localeCompare(b.service));
  }

  requireInScope(namespace: string): void {
    if (this.cache.covers(namespace)) return;
    const { namespaces, pod } = this.#context;
    const wider = [...new Set([...(namespaces === "all" ? [] : namespaces), namespace])].join(",");
    throw new UserError(`The agent in ${pod.namespace} has no permissions in the namespace ${namespace}.`, {
      hint: `Disconnect and connect with \`-n ${namespace}\`, or have an admin run \`devtunnel agent install --namespaces ${wider}\`.`,
    });
  }

  /**
   * Runs the preflight checks and picks a strategy. Returns undefined for a Service that is already diverted in a
   * compatible way, because a later user joins the diversion as it is.
   */
  async #chooseStrategy(service: Service, request: DivertRequest): Promise<StrategyChoice | undefined> {
    const { via, force } = request;
    const current = this.get(request);
    if (current?.isWanted && (via === undefined || via === current.via)) return undefined;
    if (current?.isWanted && (current.enabled || this.#routes.countOn(request) > 0)) {
      throw new UserError(`${request.service} is already diverted by ${current.via}.`, {
        hint: "Leave out --via, or end its routes first; `devtunnel list` shows whose they are.",
      });
    }
    const strategy = await preflight(this.#context, service, request, this.#backendsOf(service));
    return { via: strategy, viaIsExplicit: via !== undefined, force };
  }

  #backendsOf({ metadata: { namespace, name } }: Service): ServiceBackends {
    return new ServiceBackends(this.cache, this.#context.network, namespace, name);
  }

  #ensure({ namespace, service }: ServiceName): Diversion {
    const name = { namespace, service };
    let diversion = this.get(name);
    if (!diversion) {
      if (this.#all.size >= MAX_DIVERSIONS) throw new UserError(`An agent diverts at most ${MAX_DIVERSIONS} Services.`);
      diversion = new Diversion(this.#context, this.cache, this.#routes, name);
      this.#all.set(keyOf(name), diversion);
    }
    return diversion;
  }

  #adopt(found: Service): void {
    const adopt = async (): Promise<void> => {
      const ref = diversionRefOf(found);
      if (!this.#isAdopting || ref?.agent !== this.#context.pod.namespace) return;
      const known = this.get(ref);
      if (known && (known.isWanted || !known.isRestored)) return;
      await this.#ensure(ref).adopt();
    };
    const adoption = adopt().catch((error: unknown) => this.#context.log(messageOf(error)));
    this.#adoptions.add(adoption);
    void adoption.then(() => this.#adoptions.delete(adoption));
  }

  #tick(): void {
    for (const [key, diversion] of this.#all) {
      diversion.tick();
      if (!diversion.isDisposable) continue;
      diversion.close();
      this.#all.delete(key);
    }
  }
}

function keyOf({ namespace, service }: ServiceName): string {
  return `${namespace}/${service}`;
}

/** Builds the result of a call that diverted a Service, with the warnings that the user should see. */
function describeDiversion(
  { pod }: AgentContext,
  cache: ClusterCache,
  service: Service,
  diversion: Diversion,
): DivertResult {
  const { name } = service.metadata;
  const report = diversion.report();
  const { slices } = diversion.backends;
  const { selector, ports } = declaredSpec(service, readUndoRecord(service));
  const siblings = siblingServices(cache, service, diversion);

  const warnings: string[] = [];
  if (report.state === "unverified") warnings.push(`${name} is diverted, but unverified. ${report.reason}`);
  if (!slices.some(({ endpoints }) => endpoints.some(({ conditions }) => conditions.ready !== false))) {
    warnings.push(`${name} has no ready pod, so the requests that no route takes fail.`);
  }
  if (siblings.length > 0) {
    warnings.push(`${SIBLING_SERVICES_WARNING} ${siblings.join(", ")}. Requests sent there are not intercepted.`);
  }
  if (!report.fallback && !isMesh(report.via)) {
    warnings.push(`The agent may not write EndpointSlices, so ${name} has no fallback if the agent's pod is lost.`);
  }
  if (report.via === "slices") {
    warnings.push(
      `While ${name} is diverted by slices, \`kubectl port-forward|logs|exec svc/${name}\` finds no pod, and its Endpoints object is empty.`,
    );
  }
  return {
    diversion: report,
    warnings,
    notHttp: ports.filter((each) => declaredProtocol(each) === "other").map(({ port }) => port),
    workload: {
      selector,
      clusterIP: service.spec.clusterIP ?? "",
      servicePorts: ports.map(({ port }) => port),
      podPorts: [...new Set(slices.flatMap((slice) => slice.ports.flatMap(({ port }) => port ?? [])))],
      agentAddress: pod.address,
    },
  };
}

/** Names the other Services that lead to the same port of the same pods. Their requests bypass the agent. */
function siblingServices(
  cache: ClusterCache,
  { metadata: { namespace, name } }: Service,
  { backends }: Diversion,
): string[] {
  const targets = (slices: EndpointSlice[]): string[] =>
    slices.flatMap(({ ports, endpoints }) =>
      endpoints.flatMap(({ addresses }) => ports.map(({ port }) => `${addresses[0]}:${port}`)),
    );
  const podTargets = new Set(targets(backends.slices));
  const services = new Set(
    cache
      .slices(namespace)
      .filter((slice) => !roleOf(slice) && targets([slice]).some((target) => podTargets.has(target)))
      .map(({ metadata }) => metadata.labels[SERVICE_NAME_LABEL] ?? name),
  );
  return [...services].filter((each) => each !== name).sort();
}

/**
 * Wraps the network that the agent dials with on behalf of laptops. When a Service is diverted by a mesh and the agent
 * is outside that mesh, no proxy would apply the routes to a laptop's own requests. Those connections therefore go
 * straight to the agent's listener for the Service.
 */
export function withMeshBypass({ network, pod }: AgentContext, diversions: Diversions): AgentNetwork {
  function destinationOf(to: SocketAddress): SocketAddress {
    for (const diversion of diversions.list()) {
      const port = diversion.directPort(to.port);
      const { namespace, service } = diversion.name;
      if (port && diversions.cache.service(namespace, service)?.spec.clusterIP === to.address) {
        return { address: pod.address, port };
      }
    }
    return to;
  }

  return {
    connect: (to, timeoutMs, use) => network.connect(destinationOf(to), timeoutMs, use),
    resolve: network.resolve.bind(network),
    listen: network.listen.bind(network),
    relayUdp: network.relayUdp.bind(network),
    ...(network.connectUdp && { connectUdp: network.connectUdp.bind(network) }),
  };
}
