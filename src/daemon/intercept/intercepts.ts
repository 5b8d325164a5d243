// The laptop's side of intercepts. The daemon remembers the routes that the user wants, and declares them again after
// each reconnect, so they outlast a lost tunnel or a new agent pod. handlers.ts serves the CLI's calls.

import { randomBytes } from "node:crypto";
import { formatAddress } from "../../shared/host/local-server.ts";
import { KubeClient } from "../../shared/kube/client/client.ts";
import { PODS } from "../../shared/kube/objects.ts";
import type { RouteRule } from "../../shared/net/routing/rule.ts";
import type { DaemonInterceptRequest, LocalAddress, RouteAddress } from "../../shared/protocol/daemon/api.ts";
import { displayName } from "../../shared/protocol/router/workload-name.ts";
import {
  type DivertResult,
  REMOTE_FEATURE,
  type RemoteAddress,
  type RouteReport,
  type ServiceName,
} from "../../shared/protocol/tunnel/messages.ts";
import type { AgentAccess } from "../../shared/tunnel/access.ts";
import { callAgent, withAgentLabel } from "../../shared/tunnel/agent-calls.ts";
import type { ReconnectingTunnel } from "../../shared/tunnel/reconnecting-tunnel.ts";
import { requireRouterSupport } from "../../shared/tunnel/router-support.ts";
import { requireAgentFeature, type TunnelSession } from "../../shared/tunnel/session.ts";
import { within } from "../../shared/util/async.ts";
import { messageOf, UserError } from "../../shared/util/errors.ts";
import type { Log } from "../../shared/util/log-file.ts";

type DivertSettings = Omit<DaemonInterceptRequest, "rule" | "ports">;

/** A route that the user wants, whether or not an agent has it now. */
export interface WantedRoute {
  id: string;
  /** The Service, and the options that the user gave. All routes of one command share this object. */
  divert: DivertSettings;
  rule: RouteRule;
  to: RouteAddress;
  /** The agent's latest report on the route. It includes the port's number. */
  report: RouteReport;
  /** The tunnel session on which the agent has accepted the route. */
  session: TunnelSession | undefined;
  /** The reason why the route could not be declared again after a reconnect. */
  problem?: string | undefined;
}

interface AddedRoutes {
  diverted: DivertResult;
  routes: WantedRoute[];
  /** The user's earlier routes for the same ports and key, which are now suspended. */
  replaced: WantedRoute[];
}

const REDECLARE_MS = 2000;
/** When routes are removed, how long to wait for the agent to respond at all. */
const PING_TIMEOUT_MS = 3000;

/** Holds the routes that the user wants, and makes sure that the agent of each tunnel session has exactly those. */
export class Intercepts {
  readonly #link: ReconnectingTunnel;
  readonly #access: Pick<AgentAccess, "labelAgent">;
  readonly #log: Log;
  readonly #wanted = new Map<string, WantedRoute>();
  /** Addresses of routes that are being added. Requests may arrive for a route before the agent has confirmed it. */
  readonly #adding = new Map<string, RouteAddress>();
  /** Routes that were replaced, and that come back if the replacing command fails. See changes.ts. */
  readonly #suspended = new Set<WantedRoute>();
  readonly #queues = new Map<string, Promise<unknown>>();
  readonly #stopped = new AbortController();

  constructor(link: ReconnectingTunnel, access: Pick<AgentAccess, "labelAgent">, log: Log) {
    this.#link = link;
    this.#access = access;
    this.#log = log;
  }

  get routes(): WantedRoute[] {
    return [...this.#wanted.values()];
  }

  get suspendedRoutes(): WantedRoute[] {
    return [...this.#suspended];
  }

  stateOf(route: WantedRoute): "active" | "suspended" | "removed" {
    if (this.#wanted.has(route.id)) return "active";
    return this.#suspended.has(route) ? "suspended" : "removed";
  }

  suspend(routes: WantedRoute[]): void {
    for (const route of routes) if (this.#wanted.delete(route.id)) this.#suspended.add(route);
  }

  /** Declares suspended routes to the agent again. Resolves after the first try, and keeps trying if that fails. */
  async reinstate(routes: WantedRoute[]): Promise<void> {
    for (const route of routes) {
      if (!this.#suspended.delete(route)) continue;
      route.session = undefined;
      this.#wanted.set(route.id, route);
    }
    if (routes.length > 0 && this.#link.session) await this.#redeclare(this.#link.session);
  }

  addressOf(id: string): LocalAddress | undefined {
    const to = this.#wanted.get(id)?.to ?? this.#adding.get(id);
    return to?.remote ? undefined : to;
  }

  /**
   * Resolves once the routes work. If `caller` aborts first, they are removed and those that they replaced come back.
   */
  async add(request: DaemonInterceptRequest, caller: AbortSignal): Promise<AddedRoutes> {
    const signal = AbortSignal.any([caller, this.#stopped.signal]);
    const { rule, ports, ...divert } = request;
    const newRoutes = ports.map((port) => ({ ...port, id: randomBytes(9).toString("base64url") }));
    const forget = (): void => {
      for (const { id } of newRoutes) this.#adding.delete(id);
    };

    const declare = async (session: TunnelSession): Promise<AddedRoutes> => {
      signal.throwIfAborted();
      requireRouterSupport(session, { ...divert, services: [divert] });
      const routes = newRoutes.map(({ id, port, to }) => ({ id, port, ...routeTarget(to, session) }));
      const call = () => session.agent.call("intercept", { ...divert, rule, routes });
      const { routes: reports, replaced, ...diverted } = await withAgentLabel(this.#access, session, call);
      if (signal.aborted) {
        for (const route of this.routes) if (replaced.includes(route.id)) route.session = undefined;
        await session.agent.call("leave", { ids: newRoutes.map(({ id }) => id) });
        void this.#redeclare(session);
        signal.throwIfAborted();
      }
      const added = newRoutes.map(({ id, to }): WantedRoute => {
        const report = reports.find((candidate) => candidate.id === id);
        if (!report) throw new UserError("The agent's response lacks a route that it was asked for.");
        return { id, divert, rule, to, report, session };
      });
      const earlier = this.routes.filter((old) => added.some((route) => isSameRoute(route, old)));
      this.suspend(earlier);
      for (const route of added) this.#wanted.set(route.id, route);
      return { diverted, routes: added, replaced: earlier };
    };

    for (const { id, to } of newRoutes) this.#adding.set(id, to);
    signal.addEventListener("abort", forget);
    try {
      return await callAgent(this.#link, (session) => this.#enqueue(divert, () => declare(session)));
    } finally {
      signal.removeEventListener("abort", forget);
      forget();
    }
  }

  /** Forgets the routes at once. Resolves to the agent's warnings, or rejects if it cannot be told. */
  async remove(routes: WantedRoute[]): Promise<string[]> {
    const ids = routes.map(({ id }) => id);
    for (const route of routes) {
      this.#wanted.delete(route.id);
      this.#suspended.delete(route);
    }
    if (ids.length === 0) return [];
    // The call is not cancelled when we stop waiting for it, because a silent tunnel may still recover.
    const leaving = callAgent(this.#link, ({ agent }) => agent.call("leave", { ids }));
    const ping = callAgent(this.#link, ({ mux }) => mux.ping().catch(() => Promise.reject(unreachable())));
    const [{ warnings }] = await Promise.all([leaving, within(PING_TIMEOUT_MS, ping, unreachable)]);
    return warnings;
  }

  /** Refuses further routes, and resolves once those that were being added are withdrawn. */
  async stop(): Promise<void> {
    this.#stopped.abort(new UserError("devtunnel was disconnected."));
    await Promise.allSettled(this.#queues.values());
  }

  /**
   * Declares the routes to a new session's agent. Resolves after the first attempt, and keeps retrying those that
   * failed.
   */
  async resume(session: TunnelSession): Promise<void> {
    const { kept } = session.welcome;
    for (const route of this.routes) if (kept.includes(route.id)) Object.assign(route, { session, problem: undefined });
    const unwanted = kept.filter((id) => !this.#wanted.has(id));
    await Promise.all([
      this.#redeclare(session),
      unwanted.length > 0 && session.agent.call("leave", { ids: unwanted }),
    ]);
  }

  async #redeclare(session: TunnelSession): Promise<void> {
    const missing = (): WantedRoute[] => this.routes.filter((route) => route.session !== session);
    if (this.#link.session !== session) return;
    // The routes of one command share their `divert`, and go in one call.
    const commands = new Set(missing().map(({ divert }) => divert));
    const again = (divert: DivertSettings): Promise<void> =>
      this.#declareAgain(
        session,
        missing().filter((route) => route.divert === divert),
      );
    await Promise.all([...commands].map((divert) => this.#enqueue(divert, () => again(divert))));
    if (missing().length > 0) setTimeout(() => void this.#redeclare(session), REDECLARE_MS).unref();
  }

  async #declareAgain(session: TunnelSession, routes: WantedRoute[]): Promise<void> {
    if (!routes[0]) return;
    const { divert, rule } = routes[0];
    try {
      requireRouterSupport(session, { ...divert, services: [divert] });
      const specs = routes.map(({ id, report, to }) => ({
        id,
        port: String(report.port),
        ...routeTarget(to, session),
      }));
      const request = { ...divert, rule, routes: specs };
      await withAgentLabel(this.#access, session, () => session.agent.call("intercept", request));
      for (const route of routes) Object.assign(route, { session, problem: undefined });
      const leftMeanwhile = routes.map(({ id }) => id).filter((id) => !this.#wanted.has(id));
      if (leftMeanwhile.length > 0) await session.agent.call("leave", { ids: leftMeanwhile });
    } catch (error) {
      const problem = messageOf(error);
      if (problem !== routes[0].problem) this.#log(`Cannot intercept ${displayName(divert.service)} again: ${problem}`);
      for (const route of routes) route.problem = problem;
    }
  }

  /**
   * Runs one declaration at a time for each Service. Otherwise an old route that is being declared again could replace
   * its own successor.
   */
  #enqueue<T>({ namespace, service }: ServiceName, work: () => Promise<T>): Promise<T> {
    const name = `${service}.${namespace}`;
    const queued = (this.#queues.get(name) ?? Promise.resolve()).then(work, work);
    this.#queues.set(name, queued);
    return queued;
  }
}

function routeTarget(to: RouteAddress, session: TunnelSession): { to: string; remote?: RemoteAddress } {
  if (!to.remote) return { to: formatAddress(to) };
  requireAgentFeature(session, REMOTE_FEATURE, "route to --remote");
  return { to: formatAddress(to), remote: { host: to.host, port: to.port, pod: to.remote === "pod" } };
}

/** The agent keeps one route for each user, port and routing key, so one of two such routes replaces the other. */
export function isSameRoute(route: WantedRoute, old: WantedRoute): boolean {
  const [a, b] = [route.report, old.report];
  return a.namespace === b.namespace && a.service === b.service && a.port === b.port && a.rule.key === b.rule.key;
}

function unreachable(): UserError {
  return new UserError("Lost the connection to the agent.", { code: "peer-gone" });
}

/**
 * Deletes the --cleanup pods of the routes that have `ended`. If a route that stays uses the same pod, the pod is
 * deleted when that route ends instead. Resolves to a warning for each pod that could not be deleted.
 */
export async function deleteRemotePods(
  access: AgentAccess,
  ended: WantedRoute[],
  staying: WantedRoute[],
): Promise<string[]> {
  const toDelete = new Map<string, { namespace: string; name: string }>();
  for (const { divert, to } of ended) {
    if (to.cleanup === undefined) continue;
    const otherUser = staying.find((each) => each.divert.namespace === divert.namespace && each.to.host === to.host);
    if (otherUser?.to.remote === "pod") otherUser.to.cleanup = to.cleanup;
    else toDelete.set(to.cleanup, { namespace: divert.namespace, name: to.host });
  }
  const warnings = [...toDelete].map(([uid, { namespace, name }]) =>
    deletePod(access, namespace, name, uid).then(
      () => [],
      (error: unknown) => [`The pod ${name}.${namespace} was not deleted. ${messageOf(error)}`],
    ),
  );
  return (await Promise.all(warnings)).flat();
}

/** The uid is compared so that another pod which has taken the name since is not deleted. */
async function deletePod(access: AgentAccess, namespace: string, name: string, uid: string): Promise<void> {
  if (!access.kube) throw new Error("This connection has no Kubernetes credentials.");
  const { target, credential } = await access.kube();
  const client = new KubeClient(target, { credential });
  try {
    if ((await client.get(PODS, namespace, name))?.metadata.uid === uid) await client.delete(PODS, namespace, name);
  } finally {
    client.close();
  }
}
