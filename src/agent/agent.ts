import type { Duplex } from "node:stream";
import type { Grant } from "../shared/protocol/gateway/grant.ts";
import { GrantReach } from "./gateway/grant-reach.ts";
import type { RelayLink } from "./gateway/relay-link.ts";
import { Diversions } from "./intercept/diversions.ts";
import { handOver } from "./intercept/hand-over.ts";
import { Intercepts } from "./intercept/intercepts.ts";
import { Routes } from "./intercept/routes.ts";
import { withShortcuts } from "./intercept/shortcuts.ts";
import { Outbound } from "./outbound/outbound.ts";
import { ServiceFeed } from "./outbound/service-feed.ts";
import { Previews } from "./preview/previews.ts";
import { Sandboxes } from "./sandbox/sandboxes.ts";
import { type Parts, Session } from "./session.ts";
import type { Setting } from "./setting.ts";
import { Taps } from "./traffic/taps.ts";

export type { Address, Listener, Network } from "./network.ts";
export type { Setting, Timing } from "./setting.ts";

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

const MOST_SESSIONS = 1000;

/** Resolves once the agent serves every Service that is diverted to it. */
export async function startAgent(setting: Setting): Promise<Agent> {
  const closed = new AbortController();
  const sessions = new Set<Session>();
  let stopping: Promise<void> | undefined;
  let relay: RelayLink | undefined;

  const routes = new Routes();
  const diversions = new Diversions(setting, routes);
  const intercepts = new Intercepts(setting, routes, diversions);
  const sandboxes = new Sandboxes({ setting, routes, diversions, intercepts });
  const network = withShortcuts(setting, diversions);
  const reach = new GrantReach(setting, diversions.view);
  const previews = new Previews(sandboxes, reach, closed.signal);
  const parts: Parts = {
    setting,
    routes,
    diversions,
    intercepts,
    sandboxes,
    taps: new Taps(setting, routes, diversions),
    previews,
    outbound: new Outbound(network, setting.clusterDomain),
    services: new ServiceFeed(setting, closed.signal),
    relayState: () => relay?.state ?? {},
    isLeaving: () => stopping !== undefined,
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
      if (closed.signal.aborted || sessions.size >= MOST_SESSIONS) return void carrier.destroy();
      const filter = reach.filterFor(grant);
      const outbound = filter ? new Outbound(network, setting.clusterDomain, filter) : parts.outbound;
      const session = new Session(carrier, { ...parts, outbound }, grant);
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
