import type { RequestDestination } from "../../shared/net/http/dispatcher.ts";
import { type ExchangeObserver, type PortTaps, type RequestTaps, rawHeaderValue } from "../../shared/net/http/taps.ts";
import { carriedKeys } from "../../shared/net/routing/carriers.ts";
import { compileMatcher, matcherAlternatives, type RequestPredicate } from "../../shared/net/routing/matcher.ts";
import type { RoutedRequest } from "../../shared/net/routing/request.ts";
import type { ServiceName } from "../../shared/protocol/tunnel/messages.ts";
import type { KeyedRoute } from "../../shared/resources/intercept/mesh/conditions.ts";
import type { AgentRoute, ServicePortRef } from "../intercept/routes.ts";
import type { LocalOverride, Tap } from "./tap.ts";
import { combineObservers } from "./tap-stream.ts";

/** Everyone's taps, oldest first. Call `Routes.changed` after changing them. */
export class TapSet extends Set<Tap> {
  countOn(name: ServiceName): number {
    return [...this].filter(({ ports }) => ports.some((each) => isSameService(each, name))).length;
  }

  /** The keys that are passed on in `baggage`. A trace adds none, since it must see what happens without it. */
  liveKeys(): string[] {
    return [...this].flatMap(({ isLive, request }) => (isLive && request.kind !== "trace" ? request.rule.key : []));
  }

  forPort(port: ServicePortRef, routes: readonly AgentRoute[]): PortTaps | undefined {
    const taps = this.#tapsOn(port, routes);
    return taps.length > 0 ? new TappedPort(port, taps, routes) : undefined;
  }

  /**
   * What the port's taps want, for a mesh that sends the agent only what it asks for. A tap that follows a sandbox
   * asks for nothing: it diverts no Service, so a matcher that the mesh refuses would fail other people's routes.
   */
  meshRulesFor(port: ServicePortRef, routes: readonly AgentRoute[]): KeyedRoute[] {
    return this.#tapsOn(port, routes).flatMap((tap) => {
      const { id, kind, rule, services } = tap.request;
      if (services.length === 0) return [];
      const aliases = tap.sandboxKeys(routes);
      // What a mesh sends here skips the user's own routes, which a trace must not do to everyone's requests.
      return kind === "trace" ? { rule: { ...rule, all: false }, aliases, traceId: id } : { rule, aliases };
    });
  }

  #tapsOn(port: ServicePortRef, routes: readonly AgentRoute[]): Tap[] {
    const isHere = (each: ServicePortRef): boolean => each.port === port.port && isSameService(each, port);
    return [...this].filter((tap) => tap.currentPorts(routes).some(isHere));
  }
}

function isSameService(a: ServiceName, b: ServiceName): boolean {
  return a.service === b.service && a.namespace === b.namespace;
}

interface CompiledTap {
  tap: Tap;
  keys: Set<string>;
  /** One of these must hold in full. */
  tests: RequestPredicate[][];
}

/** The taps of one port. A change of taps or routes makes new ones. */
export class TappedPort implements PortTaps {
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

  /** In the order of routes: key, matchers, `--all`. Only a key takes a request from somebody else's route. */
  #override(request: RoutedRequest, carried: string[], route: AgentRoute | undefined): CompiledTap | undefined {
    const keyed = this.#overriding.find(({ keys }) => carried.some((key) => keys.has(key)));
    if (keyed) return keyed;
    const free = this.#overriding.filter(({ tap }) => !route || route.spec.holder === tap.laptop);
    return free.find((entry) => matches(entry, request)) ?? free.find(({ tap }) => tap.request.rule.all);
  }
}

function matches({ tests }: CompiledTap, request: RoutedRequest): boolean {
  return tests.some((all) => all.every((test) => test(request)));
}

/** An offer of HTTP/2 comes with an ordinary request, and a copy can do without it. */
function switchesProtocol({ headers }: RoutedRequest): boolean {
  return (rawHeaderValue(headers, "upgrade") ?? "h2c").toLowerCase() !== "h2c";
}
