// A route says that the requests to one port of a Service that match a rule go to a destination, such as a laptop.
// routes.ts has the registry of all routes.
import type { Duplex } from "node:stream";
import type { RouteTarget } from "../../shared/net/http/port-router.ts";
import type { RouteRule } from "../../shared/net/routing/rule.ts";
import type { ServiceName } from "../../shared/protocol/tunnel/messages.ts";

export interface ServicePortRef extends ServiceName {
  port: number;
}

/** The laptop or sandbox that a route belongs to. Holders are compared by object identity, not by name. */
export interface RouteHolder {
  readonly name: string;
  /** True for a disconnected laptop, whose routes are removed soon unless it reconnects. */
  readonly isOffline?: boolean;
}

/** Where a route sends its requests. */
export interface RouteDestination {
  /** A laptop's local server, an address in the cluster, a fork's pods, or (`virtual`) the Service's own pods. */
  type: "laptop" | "remote" | "fork" | "virtual";
  /**
   * What to call the destination in the error response when it cannot be reached. Left out for a laptop's local server.
   */
  subject?: string;
  /** The Service port that the destination dials, if any. It is used to detect routing loops. */
  leadsTo?: ServicePortRef | undefined;
  /** While this is false, the route's requests go to the real pods. Call `RouteRegistry.changed` when it changes. */
  isLive(): boolean;
  connect(): Promise<Duplex>;
}

export interface AgentRouteSpec extends ServicePortRef {
  /** Unique among its holder's routes. */
  id: string;
  holder: RouteHolder;
  target: RouteDestination;
  portName: string | undefined;
  rule: RouteRule;
  /** Describes the destination to people, as in "localhost:8000". */
  to: string;
  /** For a sandbox's route, these name the sandbox, the workload in it, and that workload's port. */
  sandbox?: string;
  workload?: string;
  workloadPort?: number;
}

export class AgentRoute implements RouteTarget {
  readonly spec: AgentRouteSpec;
  readonly rule: RouteRule;
  readonly subject: string | undefined;
  readonly since = new Date();
  /**
   * The keys of route groups, which this route matches besides its own. Call `RouteRegistry.changed` after setting
   * them.
   */
  aliases: readonly string[] = [];
  /** How many requests the port had seen when the route was added. */
  seenBefore = 0;
  matches = 0;

  constructor(spec: AgentRouteSpec) {
    this.spec = spec;
    this.rule = spec.rule;
    this.subject = spec.target.subject;
  }

  connect(): Promise<Duplex> {
    return this.spec.target.connect();
  }

  onMatch(): void {
    this.matches++;
  }
}

export function isSamePort(a: ServicePortRef, b: ServicePortRef): boolean {
  return a.port === b.port && a.service === b.service && a.namespace === b.namespace;
}
