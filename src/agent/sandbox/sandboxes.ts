// The agent's side of sandboxes and route groups. A sandbox has a routing key, and sends the requests that carry that
// key to forks of some workloads, or to a laptop. A route group has a key that reaches several sandboxes at once.
//
// The CLI creates the forks and resources, with the user's credentials. The agent stores each sandbox (records.ts),
// keeps its routes in place (routing.ts), and removes what it no longer needs (teardown.ts). The CLI's calls arrive in
// calls.ts, and sandbox.ts ties these together for one sandbox.
import { isDeepStrictEqual } from "node:util";
import { SandboxRecord } from "../../shared/protocol/sandbox/record.ts";
import { RouteGroupRecord } from "../../shared/protocol/sandbox/route-group.ts";
import { messageOf } from "../../shared/util/errors.ts";
import { hasGroupExpired, RecordStore } from "./records.ts";
import { assignGroupKeys, type GroupKeyAssignment } from "./route-groups.ts";
import type { SandboxDependencies } from "./routing.ts";
import { Sandbox } from "./sandbox.ts";

const RECONCILE_INTERVAL_MS = 1000;

/** Holds all the sandboxes and route groups of this agent, and reconciles them with the cluster once a second. */
export class Sandboxes {
  readonly deps: SandboxDependencies;
  readonly records: RecordStore<SandboxRecord>;
  readonly groups: RecordStore<RouteGroupRecord>;
  readonly #byName = new Map<string, Sandbox>();
  readonly #stopped = new AbortController();

  constructor(deps: SandboxDependencies) {
    const { context, diversions } = deps;
    this.deps = deps;
    this.records = new RecordStore(context, diversions.cache, "sandbox", SandboxRecord);
    this.groups = new RecordStore(context, diversions.cache, "routegroup", RouteGroupRecord);
  }

  /** Aborts when the agent begins to shut down. */
  get stopped(): AbortSignal {
    return this.#stopped.signal;
  }

  /**
   * Starts the reconcile loop. Resolves once the Services that an earlier agent left diverted have their sandbox routes
   * again.
   */
  async start(): Promise<void> {
    const names = new Set(this.records.all().map(({ record }) => record.name));
    await Promise.all([...names].map((name) => this.get(name).adoptDiverted().catch(this.#log)));
    this.updateGroupKeys();
    const timer = setInterval(() => this.#reconcile(), RECONCILE_INTERVAL_MS).unref();
    this.stopped.addEventListener("abort", () => clearInterval(timer));
  }

  /**
   * Stops reconciling. The routes keep serving the requests that still arrive, and all other work is left to the next
   * agent.
   */
  stop(): void {
    this.#stopped.abort();
  }

  /** Returns the sandbox with this name, whether or not it has a record yet. `#reconcile` drops unused ones again. */
  get(name: string): Sandbox {
    const sandbox = this.#byName.get(name) ?? new Sandbox(this.deps, this.records, name);
    this.#byName.set(name, sandbox);
    return sandbox;
  }

  /** Makes each sandbox route also match the keys of the route groups that select its sandbox. */
  updateGroupKeys(): GroupKeyAssignment {
    const { routes } = this.deps;
    const groups = this.groups.all().flatMap(({ record }) => (hasGroupExpired(record) ? [] : record));
    const sandboxRoutes = routes.list().filter(({ spec }) => spec.sandbox !== undefined);
    const keys = assignGroupKeys(groups, this.records.all(), sandboxRoutes);
    for (const route of sandboxRoutes) {
      const aliases = keys.aliases.get(route) ?? [];
      if (isDeepStrictEqual(aliases, route.aliases)) continue;
      route.aliases = aliases;
      routes.changed();
    }
    return keys;
  }

  #reconcile(): void {
    const owners = this.records.all();
    for (const { record } of owners) this.get(record.name);
    for (const [name, sandbox] of this.#byName) {
      const own = owners.filter(({ record }) => record.name === name);
      if (own.length === 0 && sandbox.isIdle && sandbox.routing.routes.length === 0) this.#byName.delete(name);
      else void sandbox.reconcile(own);
    }
    for (const group of this.groups.all())
      if (hasGroupExpired(group.record)) this.groups.remove(group).catch(this.#log);
    this.updateGroupKeys();
  }

  readonly #log = (error: unknown): void => this.deps.context.log(messageOf(error));
}
