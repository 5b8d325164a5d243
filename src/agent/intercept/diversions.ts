import * as v from "valibot";
import type { Service } from "../../shared/kube/objects.ts";
import { workloadOfServiceName } from "../../shared/protocol/router/workload-name.ts";
import { Port } from "../../shared/protocol/tunnel/fields.ts";
import type { DivertRequest, DivertResult, ServiceName } from "../../shared/protocol/tunnel/messages.ts";
import { diversionRefOf } from "../../shared/resources/intercept/managed-objects.ts";
import { declaredSpec } from "../../shared/resources/intercept/service-spec.ts";
import { readUndoRecord } from "../../shared/resources/intercept/undo-record.ts";
import { readEnabledRecord } from "../../shared/resources/router/enabled-record.ts";
import { codeOf, messageOf, UserError } from "../../shared/util/errors.ts";
import { serial } from "../../shared/util/serial.ts";
import { ClusterCache } from "../cluster-cache.ts";
import type { AgentContext, AgentNetwork, SocketAddress } from "../context.ts";
import { routerOutlook } from "../router/preflight.ts";
import { Routers } from "../router/routers.ts";
import { readService, standsForWorkload } from "../router/workload-service.ts";
import { ServiceBackends } from "./backends.ts";
import { describeDiversion } from "./describe.ts";
import { Diversion } from "./diversion.ts";
import { preflight, type StrategyChoice } from "./preflight.ts";
import {
  findPreflightIssues,
  type PreflightIssue,
  routersOnlyIssue,
  unsupportedServiceIssue,
} from "./preflight-issues.ts";
import type { ServicePortRef } from "./route.ts";
import type { RouteRegistry } from "./routes.ts";

/** Registers what keeps a Service diverted (routes, a tap or `enabled`), and returns a function that undoes it. */
type Hold = (diversion: Diversion) => () => void;

const TICK_MS = 1000;
const MAX_DIVERSIONS = 500;
const EXAMINE_CONCURRENCY = 16;

/** Holds a Diversion for each Service that this agent diverts, and passes the cluster's changes on to it. */
export class Diversions {
  readonly cache: ClusterCache;
  readonly routers: Routers;
  readonly #context: AgentContext;
  readonly #routes: RouteRegistry;
  readonly #all = new Map<string, Diversion>();
  readonly #adoptions = new Set<Promise<void>>();
  #isAdopting = true;

  constructor(context: AgentContext, routes: RouteRegistry) {
    this.#context = context;
    this.#routes = routes;
    this.cache = new ClusterCache(context);
    this.routers = new Routers(context, () => routes.liveKeys());
    // Many routes may change in one turn of the event loop, and each router is told only of the outcome.
    const notify = serial(async () => {
      for (const diversion of this.#all.values()) diversion.routesChanged();
    });
    routes.onChange = () => void notify();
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
   * `typedPorts` are the ports that the user named, which a workload need not declare.
   */
  async find({ namespace, service: name }: ServiceName, typedPorts: (string | undefined)[] = []): Promise<Service> {
    this.requireInScope(namespace);
    const numbers = typedPorts.map(Number).filter((port) => v.is(Port, port));
    const service = await readService(this.#context.cluster, { namespace, service: name }, numbers);
    const workload = workloadOfServiceName(name);
    if (!service && workload)
      throw new UserError(`There is no ${workload.kind} "${workload.name}" in the namespace "${namespace}".`);
    if (!service) throw this.cache.noSuchService({ namespace, service: name });
    if (standsForWorkload(service) && service.spec.ports.length === 0) {
      throw new UserError(`${service.metadata.name} declares no port.`, { hint: "Name one with --port." });
    }
    const issue = unsupportedServiceIssue(service, declaredSpec(service, readUndoRecord(service)));
    if (issue) throw new UserError(issue.message, { hint: issue.hint });
    return service;
  }

  /**
   * Runs the preflight checks, calls `hold` and diverts the Service. Resolves once its traffic arrives at the agent. On
   * a failure, it undoes `hold` and restores the Service unless something else needs it.
   */
  async divert(service: Service, request: DivertRequest, hold: Hold, routerFailure?: UserError): Promise<DivertResult> {
    const choice = await this.#chooseStrategy(service, request, routerFailure);
    const diversion = this.#ensure(request);
    const oldPorts = this.#routes.portsOn(request);
    const undoHold = hold(diversion);
    const newPorts = this.#routes.portsOn(request).filter((port) => !oldPorts.includes(port));
    try {
      await diversion.establish(choice, newPorts);
    } catch (error) {
      undoHold();
      // With `needs-label` the Service has not been changed, and the laptop is waiting to label this pod and try again.
      // So that error does not wait for the restore.
      const released = diversion.release();
      if (codeOf(error) !== "needs-label") await released;
      // Whether a node can pull the images and run nft shows only once a router has been attached.
      const mayFallBack =
        request.via === undefined && !routerFailure && !diversion.isWanted && error instanceof UserError;
      if (mayFallBack && error.code === "no-router") return this.divert(service, request, hold, error);
      throw error;
    }
    return describeDiversion(this.#context, this.cache, service, diversion, choice);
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
        if (unsupportedServiceIssue(service, declared) || routersOnlyIssue(service, declared)) continue;
        const issues = await findPreflightIssues(this.#context, service, declared, this.#backendsOf(service));
        // These issues concern the selector, which is not used where the pods can have routers.
        const outlook = issues.length > 0 && (await routerOutlook(this.#context, this.cache, service, declared, false));
        if (outlook && outlook.routers === "impossible")
          found.push(...issues.map((issue) => ({ ...issue, service: name })));
      }
    };
    await Promise.all(Array.from({ length: EXAMINE_CONCURRENCY }, work));
    return found.sort((a, b) => a.service.localeCompare(b.service));
  }

  /** Lists the addresses of the pods behind one port of a Service. */
  addressesOf({ namespace, service, port }: ServicePortRef): SocketAddress[] {
    const found = this.cache.service(namespace, service);
    const portName = found?.spec.ports.find((each) => each.port === port)?.name ?? "";
    return found ? this.#backendsOf(found).addresses(portName) : [];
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
  async #chooseStrategy(
    service: Service,
    request: DivertRequest,
    routerFailure?: UserError,
  ): Promise<StrategyChoice | undefined> {
    const { via } = request;
    const current = this.get(request);
    if (current?.isWanted && (via === undefined || via === current.via)) return undefined;
    if (current?.isWanted && (current.enabled || this.#routes.countOn(request) > 0)) {
      throw new UserError(`${request.service} is already diverted by ${current.via}.`, {
        hint: "Leave out --via, or end its routes first; `devtunnel list` shows whose they are.",
      });
    }
    return preflight(this.#context, this.cache, service, request, this.#backendsOf(service), routerFailure);
  }

  #backendsOf({ metadata: { namespace, name } }: Service): ServiceBackends {
    return new ServiceBackends(this.cache, this.#context.network, namespace, name);
  }

  #ensure({ namespace, service }: ServiceName): Diversion {
    const name = { namespace, service };
    let diversion = this.get(name);
    if (!diversion) {
      if (this.#all.size >= MAX_DIVERSIONS) throw new UserError(`An agent diverts at most ${MAX_DIVERSIONS} Services.`);
      diversion = new Diversion(this.#context, this.cache, this.#routes, this.routers, name);
      this.#all.set(keyOf(name), diversion);
    }
    return diversion;
  }

  #adopt(found: Service): void {
    const adopt = async (): Promise<void> => {
      const enabled = this.#isAdopting && readEnabledRecord(found, this.#context.pod.namespace);
      const name = enabled && { namespace: found.metadata.namespace, service: enabled.service };
      // A record of a Service that this pod knows is one that it has written itself.
      if (name && !this.get(name)) return this.#ensure(name).adoptEnabled(enabled.force);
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
