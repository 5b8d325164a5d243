import type { PortTaps } from "../../shared/net/http/taps.ts";
import type { ServiceName } from "../../shared/protocol/tunnel/messages.ts";
import type { KeyedRoute } from "../../shared/resources/intercept/mesh/conditions.ts";
import type { AgentRoute, ServicePortRef } from "../intercept/routes.ts";
import { TappedPort } from "./tap-set.ts";
import type { Tap } from "./tap.ts";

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
