import { isDeepStrictEqual } from "node:util";
import { SandboxRecord } from "../../shared/protocol/sandbox/record.ts";
import { RouteGroupRecord } from "../../shared/protocol/sandbox/route-group.ts";
import { messageOf } from "../../shared/util/errors.ts";
import { type GroupKeys, groupKeys } from "./group-keys.ts";
import { hasExpired } from "./lifetime.ts";
import { Records } from "./records.ts";
import type { Host } from "./route-drafts.ts";
import { Sandbox } from "./sandbox.ts";

const TICK_MS = 1000;

/** Every sandbox and route group that this agent keeps. */
export class Sandboxes {
  readonly host: Host;
  readonly records: Records<SandboxRecord>;
  readonly groups: Records<RouteGroupRecord>;
  readonly #all = new Map<string, Sandbox>();
  readonly #stopped = new AbortController();

  constructor(host: Host) {
    const { setting, diversions } = host;
    this.host = host;
    this.records = new Records(setting, diversions.view, "sandbox", SandboxRecord);
    this.groups = new Records(setting, diversions.view, "routegroup", RouteGroupRecord);
  }

  /** Aborts when the agent begins to shut down. */
  get stopped(): AbortSignal {
    return this.#stopped.signal;
  }

  /** Resolves once each Service that an earlier agent left diverted has its sandboxes' routes again. */
  async start(): Promise<void> {
    const names = new Set(this.records.all().map(({ record }) => record.name));
    await Promise.all([...names].map((name) => this.get(name).rejoin().catch(this.#log)));
    this.shareKeys();
    const timer = setInterval(() => this.#tick(), TICK_MS).unref();
    this.stopped.addEventListener("abort", () => clearInterval(timer));
  }

  /** The routes stay, for as long as requests come. All else is a successor's. */
  stop(): void {
    this.#stopped.abort();
  }

  get(name: string): Sandbox {
    const sandbox = this.#all.get(name) ?? new Sandbox(this.host, this.records, name);
    this.#all.set(name, sandbox);
    return sandbox;
  }

  /** Gives each route the keys of the groups that select its sandbox. */
  shareKeys(): GroupKeys {
    const { routes } = this.host;
    const groups = this.groups.all().flatMap(({ record }) => (hasExpired(record) ? [] : record));
    const shared = routes.list().filter(({ spec }) => spec.sandbox !== undefined);
    const keys = groupKeys(groups, this.records.all(), shared);
    for (const route of shared) {
      const aliases = keys.aliases.get(route) ?? [];
      if (isDeepStrictEqual(aliases, route.aliases)) continue;
      route.aliases = aliases;
      routes.changed();
    }
    return keys;
  }

  #tick(): void {
    const anchors = this.records.all();
    for (const { record } of anchors) this.get(record.name);
    for (const [name, sandbox] of this.#all) {
      const own = anchors.filter(({ record }) => record.name === name);
      if (own.length === 0 && sandbox.isIdle && sandbox.placement.routes.length === 0) this.#all.delete(name);
      else void sandbox.tick(own);
    }
    for (const group of this.groups.all()) if (hasExpired(group.record)) this.groups.remove(group).catch(this.#log);
    this.shareKeys();
  }

  readonly #log = (error: unknown): void => this.host.setting.log(messageOf(error));
}
