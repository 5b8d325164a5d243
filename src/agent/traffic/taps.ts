// Taps let a user watch a Service's requests (mirror, record, trace) or try them on a local server first (override),
// without taking the Service's routes. This file adds and removes taps. tap-set.ts chooses the taps for each request,
// and tap-stream.ts sends the copies to the laptop.
import { type EndpointSlice, SERVICE_NAME_LABEL } from "../../shared/kube/objects.ts";
import type { Mux } from "../../shared/net/multiplexer/multiplexer.ts";
import { type Grant, scopeIncludes } from "../../shared/protocol/gateway/grant.ts";
import type { RequestEvent } from "../../shared/protocol/traffic/tap-stream.ts";
import type { TapReport, TapRequest } from "../../shared/protocol/traffic/taps.ts";
import type { DivertRequest, DivertResult } from "../../shared/protocol/tunnel/messages.ts";
import { DIVERTED_SERVICE_LABEL } from "../../shared/resources/intercept/managed-objects.ts";
import { codeOf, UserError } from "../../shared/util/errors.ts";
import type { ClusterCache } from "../cluster-cache.ts";
import type { AgentContext } from "../context.ts";
import type { Diversions } from "../intercept/diversions.ts";
import type { RouteRegistry } from "../intercept/routes.ts";
import type { Laptop } from "../laptop.ts";
import { Tap } from "./tap.ts";
import { assertOneTarget, portsToTap, requireSandboxKey, tapsReplacedBy } from "./validation.ts";

interface TapOwner {
  laptop: Laptop;
  tunnel: Mux;
  grant: Grant | undefined;
  /** Aborts when the laptop's session ends. */
  signal: AbortSignal;
}

const MAX_TAPS = 200;
/** The backlogs of all taps share this much memory. The request bodies that overrides buffer share as much again. */
const MEMORY_BUDGET_BYTES = 48 << 20;

/**
 * Adds, lists and removes taps. A tap outlives its tunnel by a grace period, so that its Service stays diverted while
 * the laptop reconnects.
 */
export class AgentTaps {
  readonly #context: AgentContext;
  readonly #routes: RouteRegistry;
  readonly #diversions: Diversions;
  readonly #budgets = { backlog: { bytes: MEMORY_BUDGET_BYTES }, overrideBodies: { bytes: MEMORY_BUDGET_BYTES } };
  readonly #watchedTunnels = new WeakSet<Mux>();

  constructor(context: AgentContext, routes: RouteRegistry, diversions: Diversions) {
    this.#context = context;
    this.#routes = routes;
    this.#diversions = diversions;
  }

  /** Resolves once the traffic of every named Service reaches the agent. If one Service fails, the tap is removed. */
  async add(
    owner: TapOwner,
    { via, force, ...request }: TapRequest & Pick<DivertRequest, "via" | "force">,
  ): Promise<{ tap: TapReport; diverted: DivertResult[]; replaced: string[] }> {
    const planned = await Promise.all(
      request.services.map(async ({ port, ...name }) => {
        const service = await this.#diversions.find(name, [port]);
        return { name, service, ports: portsToTap(service, port, request.kind, force) };
      }),
    );
    const tap = this.#create(owner, request);
    const { taps } = this.#routes;
    const ports = [...planned.flatMap((each) => each.ports), ...tap.currentPorts(this.#routes.list())];
    const replacedTaps = (): Tap[] => {
      const others = [...taps].filter((other) => other !== tap);
      return tapsReplacedBy(tap, ports, others, this.#routes.list());
    };
    const previous = replacedTaps().find((other) => other.request.id === request.id);
    if (previous) Object.assign(tap, { since: previous.since, counts: { ...previous.counts } });
    else if (taps.size >= MAX_TAPS) throw new UserError(`An agent holds at most ${MAX_TAPS} taps.`);
    taps.add(tap);
    this.#routes.changed();

    try {
      const diverting = planned.map(({ name, service, ports }) => {
        // A trace also watches Services that other people have diverted, and keeps the strategy that they chose.
        const alreadyDiverted = request.kind === "trace" && this.#diversions.get(name)?.isWanted;
        const divertRequest = { ...name, via: alreadyDiverted ? undefined : via, force };
        return this.#diversions.divert(service, divertRequest, () => this.#addPorts(tap, ports, owner.signal));
      });
      await Promise.allSettled(diverting);
      const diverted = await Promise.all(diverting);
      owner.signal.throwIfAborted();
      const replaced = replacedTaps();
      void this.#remove(replaced);
      this.#removeAfterDisconnect(owner);
      this.#log("added", tap);
      const ids = replaced.map((other) => other.request.id).filter((id) => id !== request.id);
      return { tap: this.#report(tap, owner.laptop), diverted, replaced: ids };
    } catch (error) {
      const removed = this.#remove([tap]);
      if (codeOf(error) !== "needs-label") await removed;
      throw error;
    }
  }

  /** Removes these taps of a laptop. Resolves to a warning for each Service that could not be restored. */
  end(laptop: Laptop, ids: string[]): Promise<string[]> {
    return this.#remove([...this.#routes.taps].filter((tap) => tap.laptop === laptop && ids.includes(tap.request.id)));
  }

  list(reader: Laptop | undefined): TapReport[] {
    return [...this.#routes.taps].map((tap) => this.#report(tap, reader));
  }

  #create({ laptop, tunnel, grant }: TapOwner, requested: TapRequest): Tap {
    const { sandbox, services, kind } = requested;
    if (!sandbox && services.length === 0) throw new UserError("A tap needs a Service or a sandbox.");
    const maySee = (namespace: string): boolean => scopeIncludes(grant?.namespaces ?? "all", namespace);
    const visible = this.#routes.list().filter(({ spec }) => maySee(spec.namespace));
    const request = sandbox
      ? { ...requested, rule: { ...requested.rule, key: requireSandboxKey(sandbox, visible) } }
      : requested;
    const callerOf = callerLookup(this.#diversions.cache, this.#context.pod.address, maySee);
    const tap = new Tap({ request, laptop, tunnel, maySee, callerOf, budgets: this.#budgets });
    if (kind === "override" && services.length === 0) assertOneTarget(tap.sandboxRoutes(visible));
    return tap;
  }

  #addPorts(tap: Tap, ports: Tap["ports"], caller: AbortSignal): () => void {
    caller.throwIfAborted();
    tap.ports.push(...ports);
    this.#routes.changed();
    return () => {
      tap.ports = tap.ports.filter((port) => !ports.includes(port));
      this.#routes.changed();
    };
  }

  #removeAfterDisconnect({ tunnel }: TapOwner): void {
    if (this.#watchedTunnels.has(tunnel)) return;
    this.#watchedTunnels.add(tunnel);
    void tunnel.closed.then(() => {
      const lost = [...this.#routes.taps].filter((tap) => tap.tunnel === tunnel);
      setTimeout(() => void this.#remove(lost), this.#context.timing.graceMs).unref();
    });
  }

  async #remove(taps: Tap[]): Promise<string[]> {
    const removed = taps.filter((tap) => this.#routes.taps.delete(tap));
    this.#routes.changed();
    for (const tap of removed) {
      tap.close();
      this.#log("removed", tap);
    }
    return this.#diversions.release(removed.flatMap(({ ports }) => ports));
  }

  #report(tap: Tap, reader: Laptop | undefined): TapReport {
    const { id, kind, rule, to, sandbox, exceptStatus } = tap.request;
    const { matched, dropped, ...outcomes } = tap.counts;
    const ports = tap.currentPorts(this.#routes.list());
    return {
      id,
      kind,
      ports,
      sandbox: sandbox?.name,
      workload: sandbox?.workload,
      rule,
      to,
      exceptStatus,
      owner: tap.laptop.name,
      mine: tap.laptop === reader,
      ...this.#stateOf(tap, ports),
      since: tap.since.toISOString(),
      matched,
      dropped,
      tries: tap.override && outcomes,
    };
  }

  #stateOf({ isLive, request }: Tap, ports: Tap["ports"]): Pick<TapReport, "state" | "reason"> {
    if (!isLive) return { state: "offline" };
    if (ports.length === 0 && request.services.length === 0) {
      return { state: "failed", reason: `The sandbox ${request.sandbox?.name} has no such routes any more.` };
    }
    const reports = ports.map((port) => this.#diversions.get(port)?.report(port.port));
    const { state = "pending", reason } = reports.find((each) => each?.state !== "active") ?? reports[0] ?? {};
    return { state, reason };
  }

  #log(what: string, { laptop, request: { kind, services, sandbox, rule } }: Tap): void {
    const where = services.map(({ service, namespace }) => `${service}.${namespace}`).join(", ") || sandbox?.name;
    this.#context.log(
      `${laptop.name}: ${what} a tap (${kind}) on ${where} for ${rule.all ? "all requests" : `the key ${rule.key}`}`,
    );
  }
}

type Caller = Pick<RequestEvent, "from" | "fromAgent">;

/**
 * Returns a function that names the Services to which a pod's address belongs. It reads the EndpointSlices only once,
 * which is enough for the few seconds that a trace lasts.
 */
function callerLookup(
  cache: ClusterCache,
  agentAddress: string,
  maySee: (namespace: string) => boolean,
): (address: string) => Caller {
  let names: Map<string, Set<string>> | undefined;
  return (address) => {
    if (address === agentAddress) return { from: [], fromAgent: true };
    names ??= servicesByAddress(cache.allSlices().filter(({ metadata }) => maySee(metadata.namespace)));
    return { from: [...(names.get(address) ?? [])] };
  };
}

function servicesByAddress(slices: EndpointSlice[]): Map<string, Set<string>> {
  const names = new Map<string, Set<string>>();
  for (const { metadata, endpoints } of slices) {
    // The pods of a diverted Service are listed under the Service that we create for them, whose label names the
    // original.
    const name = `${metadata.labels[DIVERTED_SERVICE_LABEL] ?? metadata.labels[SERVICE_NAME_LABEL]}.${metadata.namespace}`;
    for (const address of endpoints.flatMap(({ addresses }) => addresses)) {
      names.set(address, (names.get(address) ?? new Set<string>()).add(name));
    }
  }
  return names;
}
