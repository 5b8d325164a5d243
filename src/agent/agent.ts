import type { Duplex } from "node:stream";
import type { Grant } from "../shared/protocol/gateway/grant.ts";
import type { AgentContext } from "./context.ts";
import { GrantAddressFilter } from "./gateway/grant-filter.ts";
import type { RelayLink } from "./gateway/relay-link.ts";
import { Diversions, withMeshBypass } from "./intercept/diversions.ts";
import { handOver } from "./intercept/hand-over.ts";
import { Intercepts } from "./intercept/intercepts.ts";
import { RouteRegistry } from "./intercept/routes.ts";
import { OutboundDialer } from "./outbound/outbound.ts";
import { ServiceFeed } from "./outbound/service-feed.ts";
import { Previews } from "./preview/previews.ts";
import { Sandboxes } from "./sandbox/sandboxes.ts";
import { LaptopSession, type SessionDependencies } from "./session.ts";
import { AgentTaps } from "./traffic/taps.ts";

export type { AgentContext, AgentNetwork, AgentTiming, NetworkListener, SocketAddress } from "./context.ts";

export interface Agent {
  previews: Pick<Previews, "serveAt">;
  /** Serves a tunnel. Whoever hands it over has checked that its far end may use the agent, within `grant`. */
  accept(carrier: Duplex, grant?: Grant): void;
  /** Takes the link over: it leaves and closes with the agent. */
  relayThrough(link: RelayLink): void;
  /** Hands each Service to a successor or restores it, lets open requests end, and closes. */
  stop(): Promise<void>;
  /** Ends at once and leaves the cluster as it is, as a crash would. */
  close(): void;
}

const MAX_SESSIONS = 1000;

/** Resolves once the agent serves every Service that is diverted to it. */
export async function startAgent(setting: AgentContext): Promise<Agent> {
  const closed = new AbortController();
  const sessions = new Set<LaptopSession>();
  let stopping: Promise<void> | undefined;
  let relay: RelayLink | undefined;

  const routes = new RouteRegistry();
  const diversions = new Diversions(setting, routes);
  const intercepts = new Intercepts(setting, routes, diversions);
  const sandboxes = new Sandboxes({ context: setting, routes, diversions, intercepts });
  const network = withMeshBypass(setting, diversions);
  const reach = new GrantAddressFilter(setting, diversions.cache);
  const previews = new Previews(sandboxes, reach, closed.signal);
  const parts: SessionDependencies = {
    context: setting,
    routes,
    diversions,
    intercepts,
    sandboxes,
    taps: new AgentTaps(setting, routes, diversions),
    previews,
    outbound: new OutboundDialer(network, setting.clusterDomain),
    services: new ServiceFeed(setting, closed.signal),
    relayState: () => relay?.state ?? {},
    isShuttingDown: () => stopping !== undefined,
  };
  await diversions.start(closed.signal);
  await sandboxes.start();

  function close(): void {
    closed.abort();
    sandboxes.stop();
    for (const diversion of diversions.list()) diversion.close();
    for (const { tunnel } of sessions) tunnel.close();
    relay?.close();
  }

  async function stop(): Promise<void> {
    diversions.stopAdopting();
    sandboxes.stop();
    relay?.leave();
    for (const session of sessions) session.goAway();
    await handOver(setting, diversions.list());
    close();
  }

  return {
    previews,
    accept(carrier, grant) {
      if (closed.signal.aborted || sessions.size >= MAX_SESSIONS) return void carrier.destroy();
      const filter = reach.filterFor(grant);
      const outbound = filter ? new OutboundDialer(network, setting.clusterDomain, filter) : parts.outbound;
      const session = new LaptopSession(carrier, { ...parts, outbound }, grant);
      sessions.add(session);
      void session.tunnel.closed.then(() => sessions.delete(session));
    },
    relayThrough(link) {
      relay = link;
    },
    stop() {
      stopping ??= stop();
      return stopping;
    },
    close,
  };
}
