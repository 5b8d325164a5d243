// This folder ties the daemon's parts to one tunnel: it starts and stops them in order, restores them after a
// reconnect, and reports their health.

import { suggestSameNameService } from "../../shared/kube/same-name-service.ts";
import type { ServiceEntry } from "../../shared/kube/service-entries.ts";
import type { ConnectionStatus, ConnectionSummary, LeaveResult } from "../../shared/protocol/daemon/api.ts";
import type { Identity } from "../../shared/protocol/daemon/identity.ts";
import { scopeIncludes } from "../../shared/protocol/gateway/grant.ts";
import { displayName } from "../../shared/protocol/router/workload-name.ts";
import { localRouteAddress, owningAgentId } from "../../shared/protocol/sandbox/local-routes.ts";
import type { HelloResult, ServiceName } from "../../shared/protocol/tunnel/messages.ts";
import type { AgentAccess } from "../../shared/tunnel/access.ts";
import { isTunnelDown } from "../../shared/tunnel/agent-calls.ts";
import { ReconnectingTunnel } from "../../shared/tunnel/reconnecting-tunnel.ts";
import type { TunnelSession } from "../../shared/tunnel/session.ts";
import { resultWithin, within } from "../../shared/util/async.ts";
import { messageOf, UserError } from "../../shared/util/errors.ts";
import { logPath } from "../../shared/util/files/state-folder.ts";
import type { Log } from "../../shared/util/log-file.ts";
import { VERSION } from "../../shared/util/package.ts";
import { suggest } from "../../shared/util/suggest.ts";
import { deleteRemotePods, Intercepts, type WantedRoute } from "../intercept/intercepts.ts";
import { ClusterNames } from "../names/names.ts";
import type { NameScope } from "../proxy/dial.ts";
import { Egress, type EgressSettings } from "../proxy/egress.ts";
import { type LocalSandboxState, refreshLocalSandboxes, withAddresses } from "../sandbox/local-sandboxes.ts";
import { DaemonTaps } from "../traffic/taps.ts";
import { serveAgentStream } from "./agent-streams.ts";
import { checkHealth } from "./health.ts";

interface ConnectionOptions {
  access: AgentAccess;
  identity: Identity;
  stateDir: string;
  settings?: EgressSettings | undefined;
  log: Log;
}

/** How long the agent may take to restore Services. If the tunnel is dead, the wait ends sooner. */
const RESTORE_MS = 30_000;
const REFRESH_SANDBOXES_MS = 60_000;

const AGENT_UNREACHABLE =
  "The agent could not be told. It sends your requests to the cluster's pods by itself within seconds, " +
  "and ends your routes within a minute.";

/** All that one `connect` sets up: the tunnel, the routes, the names and the proxy. */
export class Connection {
  readonly link: ReconnectingTunnel;
  readonly intercepts: Intercepts;
  readonly taps: DaemonTaps;
  readonly egress: Egress;
  readonly #options: ConnectionOptions;
  readonly #closing = new AbortController();
  #names: ClusterNames | undefined;
  #namesChange: Promise<unknown> = Promise.resolve();
  #hello: HelloResult | undefined;
  #entries: ServiceEntry[] = [];

  constructor(options: ConnectionOptions) {
    const { access, identity, stateDir, settings, log } = options;
    this.#options = options;
    this.link = new ReconnectingTunnel({
      access,
      owner: { secret: identity.secret, name: identity.name },
      keep: () => this.intercepts.routes.map(({ id }) => id),
      onStream: (stream) =>
        void serveAgentStream(
          stream,
          (id) => this.intercepts.addressOf(id) ?? this.taps.addressOf(id) ?? localRouteAddress(options.stateDir, id),
          (id) => this.taps.accept(id, stream),
        ),
      onSession: (session) => this.#resume(session),
      log,
    });
    this.intercepts = new Intercepts(this.link, access, log);
    this.taps = new DaemonTaps(this.link, access, log);
    this.egress = new Egress({
      socksPort: settings?.socksPort,
      injectKey: settings?.injectKey,
      link: this.link,
      key: identity.key,
      scope: () => this.nameScope(),
      chosenNamespaces: access.chosenNamespaces,
      stateDir,
      log,
    });
  }

  /**
   * Nothing on this machine changes until the cluster has responded. `close` cancels this, and must be called if it
   * fails.
   */
  async open(helperAddress: string | undefined): Promise<void> {
    const { signal } = this.#closing;
    const onChange = (entries: ServiceEntry[]): void => {
      this.#entries = entries;
      void this.#updateNames();
    };
    const prepareMachine = async (): Promise<void> => {
      await this.#options.access.watchServices(onChange, signal);
      await this.egress.start();
      if (signal.aborted) await this.egress.close();
      await this.publishNames(helperAddress);
    };
    await Promise.all([this.link.open(signal), prepareMachine()]);
    await this.#updateNames();
    const refreshTimer = setInterval(() => void this.#refreshSandboxes(), REFRESH_SANDBOXES_MS).unref();
    signal.addEventListener("abort", () => clearInterval(refreshTimer));
  }

  /** Publishes the cluster names through this root helper, unless they are published already. */
  publishNames(helperAddress: string | undefined): Promise<void> {
    const { access, stateDir, log } = this.#options;
    const change = async (): Promise<void> => {
      if (this.#names?.status().published) return;
      await this.#names?.close();
      this.#closing.signal.throwIfAborted();
      this.#names = new ClusterNames({
        helperAddress,
        stateDir,
        namespace: access.destination.namespace,
        chosenNamespaces: access.chosenNamespaces,
        accept: (socket, host, port) => this.egress.accept(socket, host, port),
        log,
      });
      await this.#names.start();
      await this.#updateNames();
    };
    const changed = this.#namesChange.then(change, change);
    this.#namesChange = changed;
    return changed;
  }

  nameScope(): NameScope {
    const { namespace } = this.#options.access.destination;
    return { namespace, clusterDomain: this.#hello?.clusterDomain ?? "", entries: this.#entries };
  }

  summary(): ConnectionSummary {
    const { access, identity, stateDir } = this.#options;
    const agent = this.#hello;
    return {
      ...access.destination,
      key: identity.key,
      hosts: this.#names?.status() ?? { published: false, count: 0, skipped: [] },
      ...this.egress.summary(),
      agent: agent && { pod: agent.pod, namespace: agent.namespace, version: agent.version },
      daemon: { pid: process.pid, version: VERSION, log: logPath(stateDir) },
    };
  }

  async status(): Promise<ConnectionStatus> {
    const [{ healthy, ...health }, sandboxes] = await Promise.all([
      checkHealth(this.link, this.intercepts.routes, this.taps),
      this.#refreshSandboxes().then((all) =>
        Promise.all(all.map((each) => withAddresses(this.#options.stateDir, each))),
      ),
    ]);
    const summary = this.summary();
    const notices = [...(this.#options.access.notices?.() ?? []), ...this.egress.notices()];
    return { ...summary, ...health, healthy: healthy && !summary.hosts.problem, sandboxes, notices };
  }

  /**
   * Returns the routes of one Service, or all routes. A Service without a namespace is looked for in the connection's
   * namespace first.
   */
  routesOf(service: string | undefined, namespace: string | undefined): WantedRoute[] {
    const { routes } = this.intercepts;
    const routesIn = (wanted: string | undefined): WantedRoute[] =>
      routes.filter(
        ({ divert }) =>
          divert.service === (service ?? divert.service) && divert.namespace === (wanted ?? divert.namespace),
      );
    if (service === undefined) return routesIn(namespace);
    const preferred = routesIn(namespace ?? this.#options.access.destination.namespace);
    const found = preferred.length > 0 ? preferred : routesIn(namespace);
    if (found.length > 0) return found;
    const typed = displayName(namespace ? `${service}.${namespace}` : service);
    const names = routes.map(({ divert }) =>
      displayName(namespace ? `${divert.service}.${divert.namespace}` : divert.service),
    );
    const hint = suggest(typed, [...new Set(names)]) ?? "You have no intercepts.";
    throw new UserError(`You do not intercept "${typed}".`, { hint });
  }

  /**
   * Adds a hint about the namespace to an error. The agent cannot tell a misspelt namespace from one that it does not
   * serve, but the daemon's list of Services may show which was meant.
   */
  withNamespaceHint({ service, namespace }: ServiceName, error: unknown): unknown {
    const isServed = scopeIncludes(this.#hello?.namespaces ?? "all", namespace);
    const guess = isServed ? undefined : suggestSameNameService({ name: service, namespace }, this.#entries);
    if (!guess || !(error instanceof UserError)) return error;
    const hint = error.hint ? `${guess} If not: ${error.hint}` : guess;
    return new UserError(error.message, { hint, code: error.code });
  }

  /** Removes the routes. It never rejects, because they are gone from this machine whatever the agent says. */
  async leave(routes: WantedRoute[]): Promise<LeaveResult> {
    const left = routes.map(({ report: { service, namespace, port }, rule }) => ({
      service,
      namespace,
      port,
      key: rule.key,
    }));
    const timeoutError = (): Error => new UserError("The agent is still restoring the Service, and goes on by itself.");
    const warnings = await within(RESTORE_MS, this.intercepts.remove(routes), timeoutError).catch((error: unknown) => [
      isTunnelDown(error) ? AGENT_UNREACHABLE : messageOf(error),
    ]);
    const podWarnings = await deleteRemotePods(this.#options.access, routes, [
      ...this.intercepts.routes,
      ...this.intercepts.suspendedRoutes,
    ]);
    return { left, warnings: [...warnings, ...podWarnings] };
  }

  /** Undoes everything. The clean-up on this machine does not wait for the cluster to respond. */
  async close(): Promise<LeaveResult> {
    const left = this.leave(this.intercepts.routes);
    const replaced = this.leave(this.intercepts.suspendedRoutes);
    const withdrawn = resultWithin(RESTORE_MS, this.intercepts.stop());
    await Promise.all([this.#names?.close(), this.egress.close(), left, replaced, withdrawn, this.taps.close()]);
    this.#closing.abort(new UserError("The connection was closed while it started."));
    this.link.close();
    // Start-up may have continued meanwhile, and opened these again.
    await Promise.all([this.#names?.close(), this.egress.close()]);
    return left;
  }

  async #resume(session: TunnelSession): Promise<void> {
    if (this.#hello) this.#options.access.resync?.();
    this.#hello = session.welcome;
    this.#options.access.onSession?.(session);
    void this.#refreshSandboxes(session);
    await Promise.all([this.intercepts.resume(session), this.taps.resume(session), this.#updateNames()]);
  }

  async #refreshSandboxes(session = this.link.session): Promise<LocalSandboxState[]> {
    return session ? refreshLocalSandboxes(this.#options.stateDir, session, owningAgentId(this.summary())) : [];
  }

  async #updateNames(): Promise<void> {
    if (this.#hello) await this.#names?.update(this.#entries, this.#hello.clusterDomain);
  }
}
