import type { PortTable } from "../../shared/net/http/port-router.ts";
import { describeRuleConflict } from "../../shared/net/routing/matcher.ts";
import { RouteTable } from "../../shared/net/routing/route-table.ts";
import type { ServiceName } from "../../shared/protocol/tunnel/messages.ts";
import { UserError } from "../../shared/util/errors.ts";
import { TapSet } from "../traffic/tap-set.ts";
import { type AgentRoute, type AgentRouteSpec, isSamePort, type RouteHolder } from "./route.ts";

interface RouteIndex {
  tables: Map<string, RouteTable<AgentRoute> & PortTable>;
  liveKeys: Set<string>;
  counts: Map<string, number>;
}

const MAX_ROUTES = 10_000;
const MAX_ROUTES_PER_HOLDER = 2000;

/** Holds the routes of all laptops and sandboxes, oldest first, and builds each port's routing table from them. */
export class RouteRegistry {
  /** Taps are kept here because, like routes, they keep a Service diverted and are part of its routing tables. */
  readonly taps = new TapSet();
  #routes: AgentRoute[] = [];
  /** Built from the routes when first needed, and dropped when they change. */
  #index: RouteIndex | undefined;
  /** Called whenever the routes or their keys may have changed. */
  onChange: () => void = () => {};

  list(): readonly AgentRoute[] {
    return this.#routes;
  }

  of(holder: RouteHolder): AgentRoute[] {
    return this.#routes.filter(({ spec }) => spec.holder === holder);
  }

  /** Counts the routes and taps on a Service, whether they are live or not. */
  countOn({ namespace, service }: ServiceName): number {
    return (this.#indexed().counts.get(`${namespace}/${service}`) ?? 0) + this.taps.countOn({ namespace, service });
  }

  /** Lists the ports of a Service that have routes or taps, whether those are live or not. */
  portsOn(name: ServiceName): number[] {
    const used = [...this.#routes.map(({ spec }) => spec), ...[...this.taps].flatMap(({ ports }) => ports)];
    return [...new Set(used.flatMap((each) => (isSamePort(each, { ...name, port: each.port }) ? each.port : [])))];
  }

  /** Lists the keys of every live route and tap. */
  liveKeys(): string[] {
    return [...this.#indexed().liveKeys];
  }

  /** Returns the routing table of one Service port: its taps, and those of its routes whose destination is live. */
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

  /**
   * Throws if the routes conflict with others or exceed a limit. Returns the holder's own routes that they would
   * replace.
   */
  check(drafts: AgentRouteSpec[]): AgentRoute[] {
    const replaced = this.#routes.filter(({ spec }) => drafts.some((draft) => replaces(draft, spec)));
    const staying = this.#routes.filter((route) => !replaced.includes(route));
    for (const draft of drafts) {
      for (const { spec } of staying) {
        const conflict = isSamePort(spec, draft) ? describeRuleConflict(draft.rule, spec.rule) : undefined;
        if (conflict) throw conflictError(conflict, spec, draft);
      }
      if (staying.filter(({ spec }) => spec.holder === draft.holder).length + drafts.length > MAX_ROUTES_PER_HOLDER) {
        throw new UserError(`A laptop or sandbox may hold at most ${MAX_ROUTES_PER_HOLDER} routes.`);
      }
    }
    if (staying.length + drafts.length > MAX_ROUTES)
      throw new UserError(`An agent holds at most ${MAX_ROUTES} routes.`);
    return replaced;
  }

  /** Removes some routes and adds others in one step, so that no request sees a table that has neither. */
  swap(removed: readonly AgentRoute[], added: readonly AgentRoute[]): void {
    const gone = new Set(removed);
    this.#routes = [...this.#routes.filter((route) => !gone.has(route)), ...added];
    this.changed();
  }

  /**
   * Drops the cached tables. Call it when a laptop has connected or disconnected, or a route's aliases have changed.
   */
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

function replaces(draft: AgentRouteSpec, existing: AgentRouteSpec): boolean {
  return (
    existing.holder === draft.holder &&
    (existing.id === draft.id || (isSamePort(existing, draft) && existing.rule.key === draft.rule.key))
  );
}

function conflictError(conflict: string, existing: AgentRouteSpec, wanted: AgentRouteSpec): UserError {
  const { holder, service, port, rule } = existing;
  const where = `${conflict} on ${service}:${port}`;
  if (holder === wanted.holder) {
    return new UserError(`Your route with the key "${rule.key}" already holds ${where}.`, {
      hint: `Use --key ${rule.key} to replace it, or run \`devtunnel leave ${service}\`.`,
    });
  }
  const otherwise = rule.key === wanted.rule.key ? "Choose another --key" : "Match something else";
  const remedy = existing.sandbox ? "change that sandbox" : "ask them to leave";
  return new UserError(`${holder.name} already holds ${where}.`, {
    hint: holder.isOffline ? "That laptop is offline; try again in half a minute." : `${otherwise}, or ${remedy}.`,
  });
}
