import type { Duplex } from "node:stream";
import type { RequestDestination } from "../../shared/net/http/destination.ts";
import {
  type ExchangeObserver,
  type MessageSide,
  type OverrideOutcome,
  type OverrideTarget,
  type RawHeaders,
  rawHeaderValue,
  toHeaderPairs,
} from "../../shared/net/http/taps.ts";
import type { Mux } from "../../shared/net/multiplexer/multiplexer.ts";
import type { RouteRule } from "../../shared/net/routing/rule.ts";
import type { RequestEvent } from "../../shared/protocol/traffic/tap-stream.ts";
import type { TapRequest } from "../../shared/protocol/traffic/taps.ts";
import type { AgentRoute, ServicePortRef } from "../intercept/route.ts";
import type { Laptop } from "../laptop.ts";
import { type CopyOptions, RequestCopier, TapStreamWriter } from "./tap-stream.ts";

interface TapOptions {
  request: TapRequest;
  laptop: Laptop;
  /** The tap is live for as long as this is the laptop's tunnel. */
  tunnel: Mux;
  /**
   * Whether the session may see a namespace's traffic. It is asked again later, as a sandbox can gain routes in other
   * namespaces.
   */
  maySee(namespace: string): boolean;
  callerOf(address: string): Pick<RequestEvent, "from" | "fromAgent">;
  budgets: { backlog: { bytes: number }; overrideBodies: { bytes: number } };
}

/** One mirror, override, recording or trace, as the agent holds it. */
export class Tap {
  readonly request: TapRequest;
  readonly laptop: Laptop;
  readonly tunnel: Mux;
  readonly override: LocalOverride | undefined;
  /** The Service ports that this tap keeps diverted. A tap that follows a sandbox has none of its own. */
  ports: ServicePortRef[] = [];
  since = new Date();
  counts = { matched: 0, dropped: 0, answered: 0, declined: 0, failed: 0, tooLarge: 0 };
  readonly #options: TapOptions;
  #writer: TapStreamWriter | undefined;

  constructor(options: TapOptions) {
    this.#options = options;
    this.request = options.request;
    this.laptop = options.laptop;
    this.tunnel = options.tunnel;
    this.override =
      options.request.kind === "override" ? new LocalOverride(this, options.budgets.overrideBodies) : undefined;
  }

  get isLive(): boolean {
    return this.laptop.tunnel === this.tunnel;
  }

  /** Returns the routes of the tap's sandbox that match the workload and port that the user named. */
  sandboxRoutes(routes: readonly AgentRoute[]): AgentRoute[] {
    const { sandbox } = this.request;
    if (!sandbox) return [];
    const own = routes.filter(
      ({ spec }) =>
        spec.sandbox === sandbox.name &&
        spec.workload === (sandbox.workload ?? spec.workload) &&
        this.#options.maySee(spec.namespace),
    );
    if (sandbox.port === undefined) return own;
    const byWorkloadPort = own.filter(({ spec }) => spec.workloadPort === sandbox.port);
    return byWorkloadPort.length > 0 ? byWorkloadPort : own.filter(({ spec }) => spec.port === sandbox.port);
  }

  /** Returns the sandbox's current routing key, and the keys of the route groups that select the sandbox. */
  sandboxKeys(routes: readonly AgentRoute[]): string[] {
    return this.sandboxRoutes(routes).flatMap(({ rule, aliases }) => [rule.key, ...aliases]);
  }

  currentPorts(routes: readonly AgentRoute[]): ServicePortRef[] {
    if (this.request.services.length > 0) return this.ports;
    return this.sandboxRoutes(routes).map(({ spec: { namespace, service, port } }) => ({ namespace, service, port }));
  }

  /** Starts a copy of one request. Returns undefined if the laptop is offline or its backlog is full. */
  observe(origin: CopyOptions["origin"]): ExchangeObserver | undefined {
    const { id, kind, headsOnly } = this.request;
    const { budgets, callerOf } = this.#options;
    this.counts.matched++;
    if (this.isLive && !this.#writer?.isOpen) this.#writer = new TapStreamWriter(this.tunnel, id, budgets.backlog);
    if (!this.#writer?.hasCapacity()) {
      this.counts.dropped++;
      this.#writer?.drop();
      return undefined;
    }
    return new RequestCopier(this.#writer, {
      origin: kind === "trace" ? { ...origin, ...callerOf(origin.client) } : origin,
      bodies: kind === "mirror" ? ["request"] : kind === "trace" || headsOnly ? [] : ["request", "answer"],
      filterHeaders: this.#filterHeaders,
      describeResponder,
      onIncomplete: () => this.counts.dropped++,
    });
  }

  close(): void {
    this.#writer?.end();
  }

  /**
   * Sends the laptop only the headers that this kind of tap needs. A trace sees everyone's requests, so it gets only
   * the headers that contain its key or its trace id.
   */
  readonly #filterHeaders = (all: RawHeaders, side: MessageSide): RawHeaders => {
    const { id, kind, rule } = this.request;
    if (kind === "record") return all;
    if (side === "answer") return [];
    if (kind === "mirror") return all;
    return toHeaderPairs(all).flatMap((pair) => (pair[1].includes(rule.key) || pair[1].includes(id) ? pair : []));
  };
}

function describeResponder(by: RequestDestination | "devtunnel"): ReturnType<CopyOptions["describeResponder"]> {
  if (by === undefined || by === "devtunnel") return { by: by ?? "pods" };
  if (by instanceof LocalOverride) return { by: "override", holder: by.tap.laptop.name, to: by.tap.request.to };
  const { sandbox, holder, to } = (by as AgentRoute).spec;
  return { by: sandbox ? "sandbox" : "intercept", holder: sandbox ?? holder.name, to };
}

const OVERRIDE_HEADERS = ["devtunnel-override", "sd-override"];

/**
 * Whether the local server's response goes to the caller. This is decided from the headers alone, so a gRPC status
 * counts only in a response without a body, where it is a header and not a trailer.
 */
function shouldUseResponse(status: number, headers: RawHeaders, exceptStatus: readonly number[] | undefined): boolean {
  if (OVERRIDE_HEADERS.some((name) => rawHeaderValue(headers, name)?.toLowerCase() === "true")) return true;
  if (!exceptStatus) return false;
  return !exceptStatus.includes(status) && !exceptStatus.includes(Number(rawHeaderValue(headers, "grpc-status")));
}

/** Adapts an override tap to the interface that the HTTP router calls. */
export class LocalOverride implements OverrideTarget {
  readonly tap: Tap;
  readonly rule: RouteRule;
  readonly bufferBudget: { bytes: number };

  constructor(tap: Tap, bufferBudget: { bytes: number }) {
    this.tap = tap;
    this.rule = tap.request.rule;
    this.bufferBudget = bufferBudget;
  }

  connect(): Promise<Duplex> {
    return this.tap.laptop.connect(this.tap.request.id);
  }

  onMatch(): void {
    this.tap.counts.matched++;
  }

  accepts(status: number, headers: RawHeaders): boolean {
    return shouldUseResponse(status, headers, this.tap.request.exceptStatus);
  }

  onOutcome(outcome: OverrideOutcome): void {
    this.tap.counts[outcome]++;
  }
}
