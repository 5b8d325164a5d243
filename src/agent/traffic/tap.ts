import type { Destination } from "../../shared/net/http/dispatcher.ts";
import { type Fields, type Observer, pairsOf, type Side } from "../../shared/net/http/taps.ts";
import type { Mux } from "../../shared/net/multiplexer/mux.ts";
import type { RequestEvent } from "../../shared/protocol/traffic/tap-events.ts";
import type { TapRequest } from "../../shared/protocol/traffic/taps.ts";
import type { PortName, Route } from "../intercept/routes.ts";
import type { Laptop } from "../laptop.ts";
import { Copy, type CopyPlan } from "./copy.ts";
import { Feed } from "./feed.ts";
import { LocalOverride } from "./override.ts";

interface TapSetup {
  request: TapRequest;
  laptop: Laptop;
  /** The tap is live for as long as this is the laptop's tunnel. */
  tunnel: Mux;
  /** Whether its session may see this namespace's traffic. A sandbox may gain routes in others later. */
  maySee(namespace: string): boolean;
  callerOf(address: string): Pick<RequestEvent, "from" | "fromAgent">;
  room: { backlog: { bytes: number }; held: { bytes: number } };
}

/** One mirror, override, recording or trace. */
export class Tap {
  readonly request: TapRequest;
  readonly laptop: Laptop;
  readonly tunnel: Mux;
  readonly override: LocalOverride | undefined;
  /** The ports that it keeps on the agent. A tap that follows a sandbox has none of its own. */
  ports: PortName[] = [];
  since = new Date();
  counts = { matched: 0, dropped: 0, answered: 0, declined: 0, failed: 0, tooLarge: 0 };
  readonly #setup: TapSetup;
  #feed: Feed | undefined;

  constructor(setup: TapSetup) {
    this.#setup = setup;
    this.request = setup.request;
    this.laptop = setup.laptop;
    this.tunnel = setup.tunnel;
    this.override = setup.request.kind === "override" ? new LocalOverride(this, setup.room.held) : undefined;
  }

  get isLive(): boolean {
    return this.laptop.tunnel === this.tunnel;
  }

  /** The routes of its sandbox that it is meant for. */
  sandboxRoutes(routes: readonly Route[]): Route[] {
    const { sandbox } = this.request;
    if (!sandbox) return [];
    const own = routes.filter(
      ({ spec }) =>
        spec.sandbox === sandbox.name &&
        spec.workload === (sandbox.workload ?? spec.workload) &&
        this.#setup.maySee(spec.namespace),
    );
    if (sandbox.port === undefined) return own;
    const byWorkloadPort = own.filter(({ spec }) => spec.workloadPort === sandbox.port);
    return byWorkloadPort.length > 0 ? byWorkloadPort : own.filter(({ spec }) => spec.port === sandbox.port);
  }

  /** Its sandbox's key as it is now, and those of the route groups that select the sandbox. */
  sandboxKeys(routes: readonly Route[]): string[] {
    return this.sandboxRoutes(routes).flatMap(({ rule, aliases }) => [rule.key, ...aliases]);
  }

  portsAmong(routes: readonly Route[]): PortName[] {
    if (this.request.services.length > 0) return this.ports;
    return this.sandboxRoutes(routes).map(({ spec: { namespace, service, port } }) => ({ namespace, service, port }));
  }

  /** Nothing if the laptop is away or too far behind. */
  observe(origin: CopyPlan["origin"]): Observer | undefined {
    const { id, kind, headsOnly } = this.request;
    const { room, callerOf } = this.#setup;
    this.counts.matched++;
    if (this.isLive && !this.#feed?.isOpen) this.#feed = new Feed(this.tunnel, id, room.backlog);
    if (!this.#feed?.hasRoom()) {
      this.counts.dropped++;
      this.#feed?.drop();
      return undefined;
    }
    return new Copy(this.#feed, {
      origin: kind === "trace" ? { ...origin, ...callerOf(origin.client) } : origin,
      bodies: kind === "mirror" ? ["request"] : kind === "trace" || headsOnly ? [] : ["request", "answer"],
      fields: this.#fields,
      answerer,
      spoiled: () => this.counts.dropped++,
    });
  }

  close(): void {
    this.#feed?.end();
  }

  /** A trace sees everyone's requests, and needs only the headers that show a request to be its own. */
  readonly #fields = (all: Fields, side: Side): Fields => {
    const { id, kind, rule } = this.request;
    if (kind === "record") return all;
    if (side === "answer") return [];
    if (kind === "mirror") return all;
    return pairsOf(all).flatMap((pair) => (pair[1].includes(rule.key) || pair[1].includes(id) ? pair : []));
  };
}

function answerer(by: Destination | "devtunnel"): ReturnType<CopyPlan["answerer"]> {
  if (by === undefined || by === "devtunnel") return { by: by ?? "pods" };
  if (by instanceof LocalOverride) return { by: "override", holder: by.tap.laptop.name, to: by.tap.request.to };
  const { sandbox, holder, to } = (by as Route).spec;
  return { by: sandbox ? "sandbox" : "intercept", holder: sandbox ?? holder.name, to };
}
