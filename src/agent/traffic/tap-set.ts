import type { RequestDestination } from "../../shared/net/http/destination.ts";
import { type ExchangeObserver, type PortTaps, type RequestTaps, rawHeaderValue } from "../../shared/net/http/taps.ts";
import { carriedKeys } from "../../shared/net/routing/carriers.ts";
import { compileMatcher, matcherAlternatives, type RequestPredicate } from "../../shared/net/routing/matcher.ts";
import type { RoutedRequest } from "../../shared/net/routing/request.ts";
import type { KeyedRule, PortConfig } from "../../shared/protocol/router/api.ts";
import { combineObservers } from "../../shared/protocol/traffic/tap-writer.ts";
import type { ServiceName } from "../../shared/protocol/tunnel/messages.ts";
import type { KeyedRoute } from "../../shared/resources/intercept/mesh/conditions.ts";
import type { AgentRoute, ServicePortRef } from "../intercept/route.ts";
import type { LocalOverride, Tap } from "./tap.ts";

/** All users' taps, oldest first. Call `RouteRegistry.changed` after changing the set. */
export class TapSet extends Set<Tap> {
  countOn(name: ServiceName): number {
    return [...this].filter(({ ports }) => ports.some((each) => isSameService(each, name))).length;
  }

  /**
   * Returns the routing keys that the agent copies into `baggage`. A trace's key is left out, because a trace must show
   * what the Services pass on by themselves.
   */
  liveKeys(): string[] {
    return [...this].flatMap(({ isLive, request }) => (isLive && request.kind !== "trace" ? request.rule.key : []));
  }

  forPort(port: ServicePortRef, routes: readonly AgentRoute[]): PortTaps | undefined {
    const taps = this.#tapsOn(port, routes);
    return taps.length > 0 ? new TappedPort(port, taps, routes) : undefined;
  }

  /**
   * Returns the rules of a port's taps, for a mesh, which sends the agent only the requests that match a rule. A tap
   * that follows a sandbox adds no rule. It diverts no Service itself, so a matcher that the mesh refuses would make
   * other people's routes fail.
   */
  meshRulesFor(port: ServicePortRef, routes: readonly AgentRoute[]): KeyedRoute[] {
    return this.#tapsOn(port, routes).flatMap((tap) => {
      const { id, kind, rule, services } = tap.request;
      if (services.length === 0) return [];
      const aliases = tap.sandboxKeys(routes);
      // A request that the mesh sends to the agent skips the user's own mesh routes. A trace must not do that to
      // everyone's requests, so it never asks for all of them.
      return kind === "trace" ? { rule: { ...rule, all: false }, aliases, traceId: id } : { rule, aliases };
    });
  }

  /** Returns what a router needs to know of a port's taps: which requests to send to the agent, and which to copy. */
  routerRulesFor(
    port: ServicePortRef,
    routes: readonly AgentRoute[],
  ): { overrides: KeyedRule[]; copies: PortConfig["copies"] } {
    const taps = this.#tapsOn(port, routes).filter(({ isLive }) => isLive);
    const keyed = (tap: Tap): KeyedRule => ({ rule: tap.request.rule, aliases: tap.sandboxKeys(routes) });
    return {
      overrides: taps.filter(({ override }) => override).map(keyed),
      copies: taps.filter(({ override }) => !override).map((tap) => ({ ...keyed(tap), bodies: tap.copiedBodies })),
    };
  }

  #tapsOn(port: ServicePortRef, routes: readonly AgentRoute[]): Tap[] {
    const isThisPort = (each: ServicePortRef): boolean => each.port === port.port && isSameService(each, port);
    return [...this].filter((tap) => tap.currentPorts(routes).some(isThisPort));
  }
}

function isSameService(a: ServiceName, b: ServiceName): boolean {
  return a.service === b.service && a.namespace === b.namespace;
}

interface CompiledTap {
  tap: Tap;
  keys: Set<string>;
  /** The rule's matchers. A request matches if it passes every test in one of these lists. */
  tests: RequestPredicate[][];
}

/** Decides which of one port's taps apply to a request. It is rebuilt whenever the taps or the routes change. */
class TappedPort implements PortTaps {
  readonly overrides: readonly LocalOverride[];
  readonly #port: ServicePortRef;
  readonly #observing: CompiledTap[];
  readonly #overriding: CompiledTap[];

  /** @param taps Oldest first. */
  constructor({ namespace, service, port }: ServicePortRef, taps: Tap[], routes: readonly AgentRoute[]) {
    const entries = taps.map((tap) => ({
      tap,
      keys: new Set([tap.request.rule.key, ...tap.sandboxKeys(routes)]),
      tests: matcherAlternatives(tap.request.rule).map((matchers) => matchers.map(compileMatcher)),
    }));
    this.#port = { namespace, service, port };
    this.#observing = entries.filter(({ tap }) => !tap.override);
    this.#overriding = entries.filter(({ tap }) => tap.override && tap.isLive);
    this.overrides = this.#overriding.flatMap(({ tap }) => tap.override ?? []);
  }

  tap(request: RoutedRequest, route: RequestDestination, client: string): RequestTaps {
    const carried = carriedKeys(request).map(({ key }) => key);
    const observers: ExchangeObserver[] = [];
    for (const entry of this.#observing) {
      const key = carried.find((each) => entry.keys.has(each));
      const { kind, rule } = entry.tap.request;
      if (key === undefined && !rule.all && !matches(entry, request)) continue;
      if (kind === "mirror" && switchesProtocol(request)) continue;
      const observer = entry.tap.observe({ ...this.#port, client, key: key ?? carried[0] });
      if (observer) observers.push(observer);
    }
    return {
      observer: combineObservers(observers),
      override: this.#override(request, carried, route as AgentRoute)?.tap.override,
    };
  }

  missed(count: number): void {
    for (const { tap } of this.#observing) tap.drop(count);
  }

  /**
   * Chooses an override with the same precedence as routes have: the key, then matchers, then `--all`. Only a key lets
   * an override take a request that somebody else's route would get.
   */
  #override(request: RoutedRequest, carried: string[], route: AgentRoute | undefined): CompiledTap | undefined {
    const keyed = this.#overriding.find(({ keys }) => carried.some((key) => keys.has(key)));
    if (keyed) return keyed;
    const eligible = this.#overriding.filter(({ tap }) => !route || route.spec.holder === tap.laptop);
    return eligible.find((entry) => matches(entry, request)) ?? eligible.find(({ tap }) => tap.request.rule.all);
  }
}

function matches({ tests }: CompiledTap, request: RoutedRequest): boolean {
  return tests.some((all) => all.every((test) => test(request)));
}

/**
 * Whether the request asks for an upgrade, such as to WebSocket. An h2c upgrade does not count, because it comes with
 * an ordinary request, which can be mirrored without it.
 */
function switchesProtocol({ headers }: RoutedRequest): boolean {
  return (rawHeaderValue(headers, "upgrade") ?? "h2c").toLowerCase() !== "h2c";
}
