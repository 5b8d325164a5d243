import type { PortTaps } from "../../shared/net/http/taps.ts";
import type { ServiceName } from "../../shared/protocol/tunnel/messages.ts";
import type { Keyed } from "../../shared/resources/intercept/mesh/conditions.ts";
import type { PortName, Route } from "../intercept/routes.ts";
import { TappedPort } from "./port-taps.ts";
import type { Tap } from "./tap.ts";

/** Everyone's taps, oldest first. Call `Routes.changed` after changing them. */
export class TapList extends Set<Tap> {
  countOn(name: ServiceName): number {
    return [...this].filter(({ ports }) => ports.some((each) => isSameService(each, name))).length;
  }

  /** The keys that are passed on in `baggage`. A trace adds none, since it must see what happens without it. */
  liveKeys(): string[] {
    return [...this].flatMap(({ isLive, request }) => (isLive && request.kind !== "trace" ? request.rule.key : []));
  }

  on(port: PortName, routes: readonly Route[]): PortTaps | undefined {
    const taps = this.#at(port, routes);
    return taps.length > 0 ? new TappedPort(port, taps, routes) : undefined;
  }

  /**
   * What the port's taps want, for a mesh that sends the agent only what it asks for. A tap that follows a sandbox
   * asks for nothing: it diverts no Service, so a matcher that the mesh refuses would fail other people's routes.
   */
  wishesOn(port: PortName, routes: readonly Route[]): Keyed[] {
    return this.#at(port, routes).flatMap((tap) => {
      const { id, kind, rule, services } = tap.request;
      if (services.length === 0) return [];
      const aliases = tap.sandboxKeys(routes);
      // What a mesh sends here skips the user's own routes, which a trace must not do to everyone's requests.
      return kind === "trace" ? { rule: { ...rule, all: false }, aliases, traceId: id } : { rule, aliases };
    });
  }

  #at(port: PortName, routes: readonly Route[]): Tap[] {
    const isHere = (each: PortName): boolean => each.port === port.port && isSameService(each, port);
    return [...this].filter((tap) => tap.portsAmong(routes).some(isHere));
  }
}

function isSameService(a: ServiceName, b: ServiceName): boolean {
  return a.service === b.service && a.namespace === b.namespace;
}
