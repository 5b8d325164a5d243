// This folder puts the agent in the path of a Service's traffic ("diverts" the Service), and sends each request to a
// matching route or on to the real pods. To follow one `intercept` call, read:
//   intercepts.ts         turns a laptop's call into routes, which routes.ts stores
//   diversions.ts         runs the checks of preflight.ts, and holds a Diversion for each Service
//   diversion.ts          reconciles one Service, using one of strategies/ to change the cluster
//   service-listeners.ts  accepts the Service's connections; backends.ts knows its real pods
import { createHash } from "node:crypto";
import type { Service } from "../../shared/kube/objects.ts";
import type { Mux } from "../../shared/net/multiplexer/multiplexer.ts";
import type {
  DivertResult,
  InterceptRequest,
  OwnerIdentity,
  RouteReport,
} from "../../shared/protocol/tunnel/messages.ts";
import { chooseServicePort, declaredProtocol } from "../../shared/resources/intercept/service-ports.ts";
import { UserError } from "../../shared/util/errors.ts";
import type { AgentContext } from "../context.ts";
import { Laptop } from "../laptop.ts";
import type { OutboundDialer } from "../outbound/outbound.ts";
import type { Diversions } from "./diversions.ts";
import { refuseLoop, remoteTarget } from "./remote-target.ts";
import { AgentRoute, type AgentRouteSpec } from "./route.ts";
import type { RouteRegistry } from "./routes.ts";

/** Manages laptops' routes from `intercept` to `leave`, and keeps them for a while when a laptop disconnects. */
export class Intercepts {
  readonly #context: AgentContext;
  readonly #routes: RouteRegistry;
  readonly #diversions: Diversions;
  readonly #laptops = new Map<string, Laptop>();
  readonly #graceTimers = new Map<Laptop, NodeJS.Timeout>();

  constructor(context: AgentContext, routes: RouteRegistry, diversions: Diversions) {
    this.#context = context;
    this.#routes = routes;
    this.#diversions = diversions;
  }

  /**
   * Makes `tunnel` the laptop's only tunnel, closing any older one, and removes the laptop's routes whose ids are not
   * in `keep`. When the tunnel closes, the laptop has a grace period to reconnect before it loses all its routes.
   */
  attach(owner: OwnerIdentity, tunnel: Mux, keep: string[]): Laptop {
    const identity = createHash("sha256").update(owner.secret).digest("hex");
    const laptop = this.#laptops.get(identity) ?? new Laptop(identity, owner.name);
    const stale = laptop.tunnel;
    this.#laptops.set(identity, laptop);
    clearTimeout(this.#graceTimers.get(laptop));
    laptop.name = owner.name;
    laptop.tunnel = tunnel;
    this.#routes.changed();
    this.#context.log(`${laptop.name} connected`);
    stale?.close();
    const kept = new Set(keep);
    void this.remove(this.#routes.of(laptop).filter(({ spec }) => !kept.has(spec.id)));

    void tunnel.closed.then((reason) => {
      if (laptop.tunnel !== tunnel) return;
      laptop.tunnel = undefined;
      this.#routes.changed();
      this.#context.log(`${laptop.name} disconnected${reason ? `: ${reason.message}` : ""}`);
      const forget = (): void => {
        this.#laptops.delete(identity);
        this.#graceTimers.delete(laptop);
        void this.remove(this.#routes.of(laptop));
      };
      this.#graceTimers.set(laptop, setTimeout(forget, this.#context.timing.graceMs).unref());
    });
    return laptop;
  }

  /** Finds a laptop that is connected or still within its grace period. */
  laptop(identity: string): Laptop | undefined {
    return this.#laptops.get(identity);
  }

  /**
   * Adds all the request's routes or none, and diverts their Service. `outbound` dials the routes that have a `remote`.
   */
  async add(
    laptop: Laptop,
    request: InterceptRequest,
    signal: AbortSignal,
    outbound: OutboundDialer,
  ): Promise<DivertResult & { routes: RouteReport[]; replaced: string[] }> {
    const service = await this.#diversions.find(
      request,
      request.routes.map(({ port }) => port),
    );
    const drafts = routeSpecsFor(laptop, service, request);
    this.#routes.check(drafts);
    const warnings = await this.#useRemoteTargets(drafts, request, outbound);
    const added = drafts.map((draft) => new AgentRoute(draft));
    let replaced: AgentRoute[] = [];

    const diverted = await this.#diversions.divert(service, request, ({ listeners }) => {
      signal.throwIfAborted();
      // Other calls may have added routes during the awaits above, so conflicts are checked again here.
      for (const draft of drafts) refuseLoop(this.#routes, draft, draft.target.leadsTo);
      replaced = this.#routes.check(drafts);
      for (const route of added) route.seenBefore = listeners.seen(route.spec.port);
      this.#routes.swap(replaced, added);
      return () => {
        const isUntouched = added.every((route) => this.#routes.list().includes(route));
        this.#routes.swap(added, isUntouched ? replaced : []);
      };
    });
    for (const route of added) this.#log("added", route);
    const ids = new Set(drafts.map(({ id }) => id));
    return {
      ...diverted,
      warnings: [...diverted.warnings, ...warnings],
      routes: added.map((route) => this.report(route, laptop)),
      replaced: replaced.map(({ spec }) => spec.id).filter((id) => !ids.has(id)),
    };
  }

  /** Removes routes. Resolves to a warning for each Service that should now be restored and is not yet. */
  async remove(routes: AgentRoute[]): Promise<string[]> {
    this.#routes.swap(routes, []);
    for (const route of routes) this.#log("removed", route);
    return this.#diversions.release(routes.map(({ spec }) => spec));
  }

  report({ spec, since, matches, seenBefore }: AgentRoute, viewer: Laptop | undefined): RouteReport {
    const { holder, target, ...rest } = spec;
    const diversion = this.#diversions.get(spec);
    const {
      state = "pending",
      reason,
      pods,
    } = target.isLive()
      ? (diversion?.report(spec.port) ?? {})
      : { state: "offline", reason: undefined, pods: undefined };
    return {
      ...rest,
      owner: holder.name,
      mine: holder === viewer,
      state,
      reason,
      via: diversion?.via,
      pods,
      matched: matches,
      seen: (diversion?.listeners.seen(spec.port) ?? seenBefore) - seenBefore,
      since: since.toISOString(),
    };
  }

  /**
   * Points each route that has a `remote` at that address. Resolves to a warning for each one that is not reachable
   * yet.
   */
  async #useRemoteTargets(
    drafts: AgentRouteSpec[],
    request: InterceptRequest,
    outbound: OutboundDialer,
  ): Promise<Set<string>> {
    const dependencies = { context: this.#context, diversions: this.#diversions, outbound };
    const warnings = new Set<string>();
    for (const [index, draft] of drafts.entries()) {
      const remote = request.routes[index]?.remote;
      if (!remote) continue;
      const { target, warning } = await remoteTarget(dependencies, draft, remote);
      draft.target = { ...target, isLive: draft.target.isLive };
      if (warning) warnings.add(warning);
    }
    return warnings;
  }

  #log(what: string, { spec: { holder, service, namespace, port, rule } }: AgentRoute): void {
    this.#context.log(`${holder.name}: ${what} the route ${service}.${namespace}:${port} for the key ${rule.key}`);
  }
}

function routeSpecsFor(laptop: Laptop, service: Service, request: InterceptRequest): AgentRouteSpec[] {
  const { namespace, service: name, rule, force } = request;
  const takesRawBytes = rule.all || rule.matchers.some(({ type }) => type === "clientIp");
  const drafts = request.routes.map(({ id, to, port: typed }): AgentRouteSpec => {
    const port = chooseServicePort(service, typed);
    if (declaredProtocol(port) === "other" && !takesRawBytes && !force) {
      throw new UserError(
        `Port ${port.port} of ${name} does not look like plain HTTP, so no key can be read from it.`,
        { hint: "Take all of its connections with --all, or add --force if it does speak HTTP." },
      );
    }
    const target = { type: "laptop" as const, isLive: () => !laptop.isOffline, connect: () => laptop.connect(id) };
    return { id, holder: laptop, target, namespace, service: name, port: port.port, portName: port.name, rule, to };
  });
  const twice = drafts.find((draft) => drafts.some((other) => other !== draft && other.port === draft.port));
  if (twice) throw new UserError(`Port ${twice.port} of ${name} is named twice.`, { code: "usage" });
  return drafts;
}
