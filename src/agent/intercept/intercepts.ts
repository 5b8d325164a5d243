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
import { AgentRoute, type AgentRouteSpec, type RouteRegistry } from "./routes.ts";

/** The life of a laptop's routes: from `intercept` to `leave`, across its reconnects. */
export class Intercepts {
  readonly #setting: AgentContext;
  readonly #routes: RouteRegistry;
  readonly #diversions: Diversions;
  readonly #laptops = new Map<string, Laptop>();
  readonly #graceTimers = new Map<Laptop, NodeJS.Timeout>();

  constructor(setting: AgentContext, routes: RouteRegistry, diversions: Diversions) {
    this.#setting = setting;
    this.#routes = routes;
    this.#diversions = diversions;
  }

  /** Makes this the laptop's one tunnel, until it closes. Of its routes, only those in `keep` stay. */
  attach(owner: OwnerIdentity, tunnel: Mux, keep: string[]): Laptop {
    const identity = createHash("sha256").update(owner.secret).digest("hex");
    const laptop = this.#laptops.get(identity) ?? new Laptop(identity, owner.name);
    const stale = laptop.tunnel;
    this.#laptops.set(identity, laptop);
    clearTimeout(this.#graceTimers.get(laptop));
    laptop.name = owner.name;
    laptop.tunnel = tunnel;
    this.#routes.changed();
    this.#setting.log(`${laptop.name} connected`);
    stale?.close();
    const kept = new Set(keep);
    void this.remove(this.#routes.of(laptop).filter(({ spec }) => !kept.has(spec.id)));

    void tunnel.closed.then((reason) => {
      if (laptop.tunnel !== tunnel) return;
      laptop.tunnel = undefined;
      this.#routes.changed();
      this.#setting.log(`${laptop.name} disconnected${reason ? `: ${reason.message}` : ""}`);
      const forget = (): void => {
        this.#laptops.delete(identity);
        this.#graceTimers.delete(laptop);
        void this.remove(this.#routes.of(laptop));
      };
      this.#graceTimers.set(laptop, setTimeout(forget, this.#setting.timing.graceMs).unref());
    });
    return laptop;
  }

  /** One that is connected, or was a moment ago. */
  laptop(identity: string): Laptop | undefined {
    return this.#laptops.get(identity);
  }

  /** `outbound` dials the routes that have a `remote`. */
  async add(
    laptop: Laptop,
    request: InterceptRequest,
    caller: AbortSignal,
    outbound: OutboundDialer,
  ): Promise<DivertResult & { routes: RouteReport[]; replaced: string[] }> {
    const service = await this.#diversions.find(request);
    const drafts = routeSpecsFor(laptop, service, request);
    this.#routes.check(drafts);
    const warnings = await this.#useRemoteTargets(drafts, request, outbound);
    const added = drafts.map((draft) => new AgentRoute(draft));
    let replaced: AgentRoute[] = [];

    const diverted = await this.#diversions.divert(service, request, ({ listeners: front }) => {
      caller.throwIfAborted();
      for (const draft of drafts) refuseLoop(this.#routes, draft, draft.target.leadsTo);
      replaced = this.#routes.check(drafts);
      for (const route of added) route.seenBefore = front.seen(route.spec.port);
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

  /** Resolves to a sentence for each Service that should be restored by now and is not. */
  async remove(routes: AgentRoute[]): Promise<string[]> {
    this.#routes.swap(routes, []);
    for (const route of routes) this.#log("removed", route);
    return this.#diversions.release(routes.map(({ spec }) => spec));
  }

  report({ spec, since, matches, seenBefore }: AgentRoute, reader: Laptop | undefined): RouteReport {
    const { holder, target, ...rest } = spec;
    const diversion = this.#diversions.get(spec);
    const { state = "pending", reason } = target.isLive() ? (diversion?.report() ?? {}) : { state: "offline" };
    return {
      ...rest,
      owner: holder.name,
      mine: holder === reader,
      state,
      reason,
      via: diversion?.via,
      matched: matches,
      seen: (diversion?.listeners.seen(spec.port) ?? seenBefore) - seenBefore,
      since: since.toISOString(),
    };
  }

  /** Resolves to a warning for each address at which nothing answers yet. */
  async #useRemoteTargets(
    drafts: AgentRouteSpec[],
    request: InterceptRequest,
    outbound: OutboundDialer,
  ): Promise<Set<string>> {
    const surroundings = { context: this.#setting, cache: this.#diversions.cache, outbound };
    const warnings = new Set<string>();
    for (const [index, draft] of drafts.entries()) {
      const remote = request.routes[index]?.remote;
      if (!remote) continue;
      const { target, warning } = await remoteTarget(surroundings, request.namespace, remote);
      draft.target = { ...target, isLive: draft.target.isLive };
      if (warning) warnings.add(warning);
    }
    return warnings;
  }

  #log(what: string, { spec: { holder, service, namespace, port, rule } }: AgentRoute): void {
    this.#setting.log(`${holder.name}: ${what} the route ${service}.${namespace}:${port} for the key ${rule.key}`);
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
