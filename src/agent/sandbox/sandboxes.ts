import { isDeepStrictEqual } from "node:util";
import { SandboxRecord } from "../../shared/protocol/sandbox/record.ts";
import { RouteGroupRecord } from "../../shared/protocol/sandbox/route-group.ts";
import { messageOf } from "../../shared/util/errors.ts";
import { hasGroupExpired, RecordStore } from "./records.ts";
import { assignGroupKeys, type GroupKeyAssignment } from "./route-groups.ts";
import type { SandboxDependencies } from "./routing.ts";
import { Sandbox } from "./sandbox.ts";

const RECONCILE_INTERVAL_MS = 1000;

/** Every sandbox and route group that this agent keeps. */
export class Sandboxes {
  readonly deps: SandboxDependencies;
  readonly records: RecordStore<SandboxRecord>;
  readonly groups: RecordStore<RouteGroupRecord>;
  readonly #byName = new Map<string, Sandbox>();
  readonly #stopped = new AbortController();

  constructor(host: SandboxDependencies) {
    const { context: setting, diversions } = host;
    this.deps = host;
    this.records = new RecordStore(setting, diversions.cache, "sandbox", SandboxRecord);
    this.groups = new RecordStore(setting, diversions.cache, "routegroup", RouteGroupRecord);
  }

  /** Aborts when the agent begins to shut down. */
  get stopped(): AbortSignal {
    return this.#stopped.signal;
  }

  /** Resolves once each Service that an earlier agent left diverted has its sandboxes' routes again. */
  async start(): Promise<void> {
    const names = new Set(this.records.all().map(({ record }) => record.name));
    await Promise.all([...names].map((name) => this.get(name).adoptDiverted().catch(this.#log)));
    this.updateGroupKeys();
    const timer = setInterval(() => this.#reconcile(), RECONCILE_INTERVAL_MS).unref();
    this.stopped.addEventListener("abort", () => clearInterval(timer));
  }

  /** The routes stay, for as long as requests come. All else is a successor's. */
  stop(): void {
    this.#stopped.abort();
  }

  get(name: string): Sandbox {
    const sandbox = this.#byName.get(name) ?? new Sandbox(this.deps, this.records, name);
    this.#byName.set(name, sandbox);
    return sandbox;
  }

  /** Gives each route the keys of the groups that select its sandbox. */
  updateGroupKeys(): GroupKeyAssignment {
    const { routes } = this.deps;
    const groups = this.groups.all().flatMap(({ record }) => (hasGroupExpired(record) ? [] : record));
    const shared = routes.list().filter(({ spec }) => spec.sandbox !== undefined);
    const keys = assignGroupKeys(groups, this.records.all(), shared);
    for (const route of shared) {
      const aliases = keys.aliases.get(route) ?? [];
      if (isDeepStrictEqual(aliases, route.aliases)) continue;
      route.aliases = aliases;
      routes.changed();
    }
    return keys;
  }

  #reconcile(): void {
    const anchors = this.records.all();
    for (const { record } of anchors) this.get(record.name);
    for (const [name, sandbox] of this.#byName) {
      const own = anchors.filter(({ record }) => record.name === name);
      if (own.length === 0 && sandbox.isIdle && sandbox.routing.routes.length === 0) this.#byName.delete(name);
      else void sandbox.reconcile(own);
    }
    for (const group of this.groups.all())
      if (hasGroupExpired(group.record)) this.groups.remove(group).catch(this.#log);
    this.updateGroupKeys();
  }

  readonly #log = (error: unknown): void => this.deps.context.log(messageOf(error));
}
