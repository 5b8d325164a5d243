import type { Duplex } from "node:stream";
import type { PortTable, RouteTarget } from "../../shared/net/http/port-router.ts";
import { describeRuleConflict } from "../../shared/net/routing/matcher.ts";
import { RouteTable } from "../../shared/net/routing/route-table.ts";
import type { RouteRule } from "../../shared/net/routing/rule.ts";
import type { ServiceName } from "../../shared/protocol/tunnel/messages.ts";
import { UserError } from "../../shared/util/errors.ts";
import { TapSet } from "../traffic/tap-set.ts";

export interface ServicePortRef extends ServiceName {
  port: number;
}

/** Whose a route is: a laptop's or a sandbox's. Holders are told apart as objects. */
export interface RouteHolder {
  readonly name: string;
  /** Its routes end soon unless it returns. */
  readonly isOffline?: boolean;
}

/** What answers a route's requests. */
export interface RouteDestination {
  /** A laptop's local server, an address in the cluster, a fork's pods, or the Service's own pods. */
  type: "laptop" | "remote" | "fork" | "virtual";
  /** Names it to a caller that it has failed. Left out: it is a local server. */
  subject?: string;
  /** The Service port that it dials, if it dials one. */
  leadsTo?: ServicePortRef | undefined;
  /** While it is not, requests go to the pods. Call `Routes.changed` when this changes. */
  isLive(): boolean;
  connect(): Promise<Duplex>;
}

export interface AgentRouteSpec extends ServicePortRef {
  /** Unique among its holder's routes. */
  id: string;
  holder: RouteHolder;
  target: RouteDestination;
  portName: string | undefined;
  rule: RouteRule;
  /** The target, for people to read. */
  to: string;
  /** Of a sandbox's route: the sandbox, and the workload's name in it. */
  sandbox?: string;
  workload?: string;
  workloadPort?: number;
}

export class AgentRoute implements RouteTarget {
  readonly spec: AgentRouteSpec;
  readonly rule: RouteRule;
  readonly subject: string | undefined;
  readonly since = new Date();
  /** The keys of route groups that it answers to as well. Call `Routes.changed` after setting them. */
  aliases: readonly string[] = [];
  /** The port's count of requests when the route was added. */
  seenBefore = 0;
  matches = 0;

  constructor(spec: AgentRouteSpec) {
    this.spec = spec;
    this.rule = spec.rule;
    this.subject = spec.target.subject;
  }

  connect(): Promise<Duplex> {
    return this.spec.target.connect();
  }

  onMatch(): void {
    this.matches++;
  }
}

interface RouteIndex {
  tables: Map<string, RouteTable<AgentRoute> & PortTable>;
  liveKeys: Set<string>;
  counts: Map<string, number>;
}

const MAX_ROUTES = 10_000;
const MAX_ROUTES_PER_HOLDER = 2000;

/** Everyone's routes, oldest first. */
export class RouteRegistry {
  /** They keep a Service on the agent as routes do, and go into the same tables. */
  readonly taps = new TapSet();
  #routes: AgentRoute[] = [];
  /** Made from the routes when first needed, and dropped when they change. */
  #index: RouteIndex | undefined;
  /** Called whenever the routes or their keys may have changed. */
  onChange: () => void = () => {};

  list(): readonly AgentRoute[] {
    return this.#routes;
  }

  of(holder: RouteHolder): AgentRoute[] {
    return this.#routes.filter(({ spec }) => spec.holder === holder);
  }

  countOn({ namespace, service }: ServiceName): number {
    return (this.#indexed().counts.get(`${namespace}/${service}`) ?? 0) + this.taps.countOn({ namespace, service });
  }

  /** The routes of a port whose targets are live. */
  table(name: ServiceName, port: number): RouteTable<AgentRoute> & PortTable {
    const { tables, liveKeys } = this.#indexed();
    const key = `${name.namespace}/${name.service}:${port}`;
    let table = tables.get(key);
    if (!table) {
      const live = this.#routes.filter(({ spec }) => spec.target.isLive() && isSamePort(spec, { ...name, port }));
      const taps = this.taps.forPort({ ...name, port }, this.#routes);
      table = Object.assign(new RouteTable(live, (each) => liveKeys.has(each)), { taps });
      tables.set(key, table);
    }
    return table;
  }

  /** Throws if the routes cannot be added. Returns the holder's own routes that they would replace. */
  check(drafts: AgentRouteSpec[]): AgentRoute[] {
    const replaced = this.#routes.filter(({ spec }) => drafts.some((draft) => replaces(draft, spec)));
    const staying = this.#routes.filter((route) => !replaced.includes(route));
    for (const draft of drafts) {
      for (const { spec } of staying) {
        const what = isSamePort(spec, draft) ? describeRuleConflict(draft.rule, spec.rule) : undefined;
        if (what) throw conflictError(what, spec, draft);
      }
      if (staying.filter(({ spec }) => spec.holder === draft.holder).length + drafts.length > MAX_ROUTES_PER_HOLDER) {
        throw new UserError(`A laptop or sandbox may hold at most ${MAX_ROUTES_PER_HOLDER} routes.`);
      }
    }
    if (staying.length + drafts.length > MAX_ROUTES)
      throw new UserError(`An agent holds at most ${MAX_ROUTES} routes.`);
    return replaced;
  }

  /** Removes some routes and adds others in one step, so that no request falls between them. */
  swap(removed: readonly AgentRoute[], added: readonly AgentRoute[]): void {
    const gone = new Set(removed);
    this.#routes = [...this.#routes.filter((route) => !gone.has(route)), ...added];
    this.changed();
  }

  /** Call it when a laptop has connected or gone, or a route's aliases have changed. */
  changed(): void {
    this.#index = undefined;
    this.onChange();
  }

  #indexed(): RouteIndex {
    if (!this.#index) {
      this.#index = { tables: new Map(), liveKeys: new Set(this.taps.liveKeys()), counts: new Map() };
      const { liveKeys, counts } = this.#index;
      for (const { spec, rule, aliases } of this.#routes) {
        const { namespace, service, target } = spec;
        counts.set(`${namespace}/${service}`, (counts.get(`${namespace}/${service}`) ?? 0) + 1);
        if (target.isLive()) for (const key of [rule.key, ...aliases]) liveKeys.add(key);
      }
    }
    return this.#index;
  }
}

export function isSamePort(a: ServicePortRef, b: ServicePortRef): boolean {
  return a.port === b.port && a.service === b.service && a.namespace === b.namespace;
}

function replaces(draft: AgentRouteSpec, held: AgentRouteSpec): boolean {
  return (
    held.holder === draft.holder &&
    (held.id === draft.id || (isSamePort(held, draft) && held.rule.key === draft.rule.key))
  );
}

function conflictError(what: string, held: AgentRouteSpec, wanted: AgentRouteSpec): UserError {
  const { holder, service, port, rule } = held;
  const where = `${what} on ${service}:${port}`;
  if (holder === wanted.holder) {
    return new UserError(`Your route with the key "${rule.key}" already holds ${where}.`, {
      hint: `Use --key ${rule.key} to replace it, or run \`devtunnel leave ${service}\`.`,
    });
  }
  const otherwise = rule.key === wanted.rule.key ? "Choose another --key" : "Match something else";
  const giveWay = held.sandbox ? "change that sandbox" : "ask them to leave";
  return new UserError(`${holder.name} already holds ${where}.`, {
    hint: holder.isOffline ? "That laptop is offline; try again in half a minute." : `${otherwise}, or ${giveWay}.`,
  });
}
