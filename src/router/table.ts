// Decides, for each request to one of the pod's ports, whether it goes to an agent, stays in the pod, or stays and is
// copied.
import type { PortTable, RouteTarget } from "../shared/net/http/port-router.ts";
import { type ExchangeObserver, rawHeaderValue } from "../shared/net/http/taps.ts";
import type { RoutedRequest } from "../shared/net/routing/request.ts";
import { RouteTable } from "../shared/net/routing/route-table.ts";
import type { PortConfig } from "../shared/protocol/router/api.ts";
import { combineObservers } from "../shared/protocol/traffic/tap-writer.ts";

/** One agent's interest in one port of the pod. There are several if several Services lead to that port. */
export interface Binding extends Pick<PortConfig, "id" | "podPort" | "probePaths" | "nodeAddress"> {
  /** Once the link is lost, a binding has no routes, keys or copies. */
  isLinked: boolean;
  routes: RouteTarget[];
  liveKeys: ReadonlySet<string>;
  /** How many requests have stayed in the pod since the last report. */
  requests: number;
  owns(route: RouteTarget): boolean;
  /** Begins a copy of the request for the agent, if the agent wants one. It is undefined if it wants none at all. */
  copy: ((request: RoutedRequest, client: string) => ExchangeObserver | undefined) | undefined;
}

/** The kubelet's probes and Prometheus' scrapes are about this very pod, so no laptop may respond to them. */
const POD_MONITORS = /^(kube-probe|Prometheus)\//;

const STAYS = { route: undefined, baggageKey: undefined };

export function podTable(bindings: Binding[], gateway: string | undefined): PortTable {
  const table = new RouteTable(
    bindings.flatMap(({ routes }) => routes),
    (key) => bindings.some(({ liveKeys }) => liveKeys.has(key)),
  );
  const probePaths = new Set(bindings.flatMap((each) => each.probePaths));
  const kubeletAddresses = bindings.flatMap(({ nodeAddress }) => (nodeAddress ? [nodeAddress, gateway] : []));
  const copying = bindings.filter(({ copy }) => copy);

  const monitorsPod = (request: RoutedRequest): boolean =>
    POD_MONITORS.test(rawHeaderValue(request.headers, "user-agent") ?? "") || probePaths.has(request.target);

  return {
    routes: table.routes,
    decide(request) {
      const decision = table.decide(request);
      if (!decision.route) return decision;
      // The agent decides again, and adds the key to `baggage` itself.
      return monitorsPod(request) ? STAYS : { route: decision.route, baggageKey: undefined };
    },
    decideRaw: (client) => (kubeletAddresses.includes(client) ? undefined : table.decideRaw(client)),
    taps:
      copying.length === 0
        ? undefined
        : {
            overrides: [],
            tap(request, route, client) {
              // An agent copies the requests that it gets by itself.
              const others = monitorsPod(request) ? [] : copying.filter((each) => !route || !each.owns(route));
              return { observer: combineObservers(others.flatMap(({ copy }) => copy?.(request, client) ?? [])) };
            },
          },
  };
}
