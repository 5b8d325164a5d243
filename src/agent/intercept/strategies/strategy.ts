import type { Service } from "../../../shared/kube/objects.ts";
import type { DiversionReport, ServiceName, Via } from "../../../shared/protocol/tunnel/messages.ts";
import type { UserError } from "../../../shared/util/errors.ts";
import type { ClusterCache } from "../../cluster-cache.ts";
import type { AgentContext } from "../../context.ts";
import type { Routers } from "../../router/routers.ts";
import type { ServiceBackends } from "../backends.ts";
import type { RouteRegistry } from "../routes.ts";

/** What the strategies of one Service work with. */
export interface DiversionContext {
  agent: AgentContext;
  cache: ClusterCache;
  routes: RouteRegistry;
  name: ServiceName;
  backends: ServiceBackends;
  routers: Routers;
  /** Whether the user passed `--force`. */
  isForced(): boolean;
  /** Schedules another reconcile of this Service. */
  requeue(): void;
}

export type DiversionPhase = "pending" | "active" | "unverified" | "restored";

/** Says that someone, named by their field manager, has undone our change. */
export interface DiversionRevert {
  writer: string;
  /** The resourceVersion of the object that they wrote. */
  version: string;
}

export interface VerifyOptions {
  isWanted(): boolean;
  /**
   * Set by `--force`. If the endpoints are right but no traffic arrives, the result is `unverified` and not an error.
   */
  lenient: boolean;
  /** Probes are already known not to arrive, so one attempt is enough. */
  knownUnverifiable: boolean;
}

/**
 * `active` means that traffic is proven to arrive, and `unverified` that the agent could not prove it but goes on. An
 * error says why callers do not arrive. Undefined means that the diversion is no longer wanted, or is not written yet.
 */
export type VerifyResult = "active" | "unverified" | UserError | undefined;

/**
 * Brings one Service's callers to the agent, by routers, the Service or a mesh's routes. Each method starts from
 * the cluster's current state and takes only the steps that are left, so it is safe after a crash at any step.
 */
export interface DiversionStrategy<V extends Via = Via> {
  /** Whether traffic returns to the real pods by itself if the agent dies. */
  readonly hasFallback: boolean;
  /** Listens for the Service's ports, and changes nothing in the cluster. */
  listen(service: Service): Promise<unknown>;
  /** Diverts the Service. Resolves to true if that changed where callers go, which must then be verified again. */
  divert(service: Service, via: V, enabled: boolean): Promise<boolean>;
  verify(options: VerifyOptions): Promise<VerifyResult>;
  /** Returns the state to report for a Service that should be diverted, or undefined while it is pending. */
  state(
    phase: DiversionPhase,
    problem: string | undefined,
    port?: number,
  ): Pick<DiversionReport, "state" | "reason" | "pods"> | undefined;
  revertOf(service: Service): DiversionRevert | undefined;
  /**
   * Undoes the diversion. Resolves to false while the real pods are not yet back in the Service; call it again then.
   */
  restore(service: Service | undefined): Promise<boolean>;
  /** Deletes the slice that points at this pod, and leaves everything else to the next agent pod. */
  withdraw(): Promise<void>;
}
