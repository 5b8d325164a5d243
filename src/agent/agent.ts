// The agent is devtunnel's one pod in the cluster. It dials Services for laptops (outbound/), routes the requests of
// diverted Services (intercept/), keeps routers in their pods (router/), observes or overrides those requests (traffic/), keeps sandboxes (sandbox/), serves
// preview links (preview/), and can take tunnels without a port-forward (gateway/). This file wires those parts
// together. main.ts runs it in a pod; the demo and the tests run it against a cluster in memory.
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
  /**
   * Serves one laptop's tunnel on `transport`. The agent authenticates nobody here: the calling code must have checked
   * that the other end may use the agent. `grant` limits the tunnel to what its token allows.
   */
  accept(transport: Duplex, grant?: Grant): void;
  /** Makes the agent responsible for its link to a relay: the agent ends the link when it stops or closes. */
  relayThrough(link: RelayLink): void;
  /**
   * Shuts down gracefully: hands each Service to the next agent pod or restores it, lets open requests end, and closes.
   */
  stop(): Promise<void>;
  /** Ends at once and leaves the cluster as it is, as a crash would. */
  close(): void;
}

const MAX_SESSIONS = 1000;

/** Starts an agent. Resolves once it serves every Service that an earlier agent pod left diverted. */
export async function startAgent(context: AgentContext): Promise<Agent> {
  const closed = new AbortController();
  const sessions = new Set<LaptopSession>();
  let stopping: Promise<void> | undefined;
  let relay: RelayLink | undefined;

  const routes = new RouteRegistry();
  const diversions = new Diversions(context, routes);
  const intercepts = new Intercepts(context, routes, diversions);
  const sandboxes = new Sandboxes({ context, routes, diversions, intercepts });
  const network = withMeshBypass(context, diversions);
  const grantFilter = new GrantAddressFilter(context, diversions.cache);
  const previews = new Previews(sandboxes, grantFilter, closed.signal);
  const dependencies: SessionDependencies = {
    context,
    routes,
    diversions,
    intercepts,
    sandboxes,
    taps: new AgentTaps(context, routes, diversions),
    previews,
    outbound: new OutboundDialer(network, context.clusterDomain),
    services: new ServiceFeed(context, closed.signal),
    relayState: () => relay?.state ?? {},
    isShuttingDown: () => stopping !== undefined,
  };
  await diversions.start(closed.signal);
  await sandboxes.start();

  function close(): void {
    closed.abort();
    sandboxes.stop();
    for (const diversion of diversions.list()) diversion.close();
    diversions.routers.close();
    for (const { tunnel } of sessions) tunnel.close();
    relay?.close();
  }

  async function stop(): Promise<void> {
    diversions.stopAdopting();
    sandboxes.stop();
    relay?.leave();
    for (const session of sessions) session.goAway();
    await handOver(context, diversions.list());
    close();
  }

  return {
    previews,
    accept(transport, grant) {
      if (closed.signal.aborted || sessions.size >= MAX_SESSIONS) return void transport.destroy();
      const filter = grantFilter.filterFor(grant);
      const outbound = filter ? new OutboundDialer(network, context.clusterDomain, filter) : dependencies.outbound;
      const session = new LaptopSession(transport, { ...dependencies, outbound }, grant);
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
