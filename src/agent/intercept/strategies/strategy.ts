import type { Service } from "../../../shared/kube/objects.ts";
import type { DiversionReport, ServiceName, Via } from "../../../shared/protocol/tunnel/messages.ts";
import type { SliceDraft } from "../../../shared/resources/intercept/managed-objects.ts";
import type { ServiceRouting } from "../../../shared/resources/intercept/service-spec.ts";
import type { UndoRecord } from "../../../shared/resources/intercept/undo-record.ts";
import type { UserError } from "../../../shared/util/errors.ts";
import type { ClusterCache } from "../../cluster-cache.ts";
import type { AgentContext } from "../../context.ts";
import type { ServiceBackends } from "../backends.ts";
import type { RouteRegistry } from "../routes.ts";

/** What the ways of one Service work with. */
export interface DiversionContext {
  agent: AgentContext;
  cache: ClusterCache;
  routes: RouteRegistry;
  name: ServiceName;
  backends: ServiceBackends;
  /** Asks for another round. */
  requeue(): void;
}

export type DiversionPhase = "pending" | "active" | "unverified" | "restored";

/** Someone has undone our change. */
export interface DiversionRevert {
  writer: string;
  /** Of the object that they wrote. */
  version: string;
}

export interface VerifyOptions {
  isWanted(): boolean;
  /** Without probes or callers arriving, the right endpoints are enough for `unverified`. */
  lenient: boolean;
  /** Probes are known not to arrive, so one try is enough. */
  knownUnverifiable: boolean;
}

/** Nothing if it stopped being wanted or is to be asked again; an error if callers do not arrive. */
export type VerifyResult = "active" | "unverified" | UserError | undefined;

/**
 * A way of bringing one Service's callers to the agent: by changing the Service, or by a mesh's routes. Each call starts
 * from the cluster as it is and takes only the steps that are left, so it is safe after a crash between any two.
 */
export interface DiversionStrategy<V extends Via = Via> {
  /** Whether traffic returns to the pods by itself if the agent dies. */
  readonly hasFallback: boolean;
  /** Serves the Service's ports, and changes nothing in the cluster. */
  listen(service: Service): Promise<unknown>;
  /** Resolves to true if it changed where callers go, so that this must be verified anew. */
  divert(service: Service, via: V, enabled: boolean): Promise<boolean>;
  verify(check: VerifyOptions): Promise<VerifyResult>;
  /** What to report of a Service that is wanted. Nothing means that it is pending. */
  state(phase: DiversionPhase, problem: string | undefined): Pick<DiversionReport, "state" | "reason"> | undefined;
  revertOf(service: Service): DiversionRevert | undefined;
  /** Resolves to false while Kubernetes has yet to give the Service its pods back: call it again. */
  restore(service: Service | undefined): Promise<boolean>;
  /** Takes this pod's own slice away, and leaves the rest to its successor. */
  withdraw(): Promise<void>;
}

export interface ServicePlan {
  /** What the Service's spec must be. */
  spec: ServiceRouting;
  /** The detour slices that it must have. */
  detours: SliceDraft[];
}

/** One way of changing the Service itself. Planning changes nothing, and throws if it cannot work. */
export interface ServicePlanner {
  plan(service: Service, declared: ServiceRouting, record: UndoRecord, backends: ServiceBackends): Promise<ServicePlan>;
}
