import type { Service } from "../../shared/kube/objects.ts";
import type { DiversionReport, ServiceName, Via } from "../../shared/protocol/tunnel/messages.ts";
import type { SliceDraft } from "../../shared/resources/intercept/companions.ts";
import type { Spec } from "../../shared/resources/intercept/service-spec.ts";
import type { UndoRecord } from "../../shared/resources/intercept/undo-record.ts";
import type { UserError } from "../../shared/util/errors.ts";
import type { Setting } from "../setting.ts";
import type { View } from "../view.ts";
import type { Backends } from "./backends.ts";
import type { Routes } from "./routes.ts";

/** What the ways of one Service work with. */
export interface Site {
  setting: Setting;
  view: View;
  routes: Routes;
  name: ServiceName;
  backends: Backends;
  /** Asks for another round. */
  poke(): void;
}

export type Phase = "pending" | "active" | "unverified" | "restored";

/** Someone has undone our change. */
export interface Revert {
  writer: string;
  /** Of the object that they wrote. */
  version: string;
}

export interface Check {
  isWanted(): boolean;
  /** Without probes or callers arriving, the right endpoints are enough for `unverified`. */
  lenient: boolean;
  /** Probes are known not to arrive, so one try is enough. */
  known: boolean;
}

/** Nothing if it stopped being wanted or is to be asked again; an error if callers do not arrive. */
export type Verdict = "active" | "unverified" | UserError | undefined;

/**
 * A way of bringing one Service's callers to the agent: by changing the Service, or by a mesh's routes. Each call starts
 * from the cluster as it is and takes only the steps that are left, so it is safe after a crash between any two.
 */
export interface Way<V extends Via = Via> {
  /** Whether traffic returns to the pods by itself if the agent dies. */
  readonly fallback: boolean;
  /** Serves the Service's ports, and changes nothing in the cluster. */
  listen(service: Service): Promise<unknown>;
  /** Resolves to true if it changed where callers go, so that this must be verified anew. */
  divert(service: Service, via: V, enabled: boolean): Promise<boolean>;
  verify(check: Check): Promise<Verdict>;
  /** What to report of a Service that is wanted. Nothing means that it is pending. */
  state(phase: Phase, problem: string | undefined): Pick<DiversionReport, "state" | "reason"> | undefined;
  revertOf(service: Service): Revert | undefined;
  /** Resolves to false while Kubernetes has yet to give the Service its pods back: call it again. */
  restore(service: Service | undefined): Promise<boolean>;
  /** Takes this pod's own slice away, and leaves the rest to its successor. */
  withdraw(): Promise<void>;
}

export interface Plan {
  /** What the Service's spec must be. */
  spec: Spec;
  /** The detour slices that it must have. */
  detours: SliceDraft[];
}

/** One way of changing the Service itself. Planning changes nothing, and throws if it cannot work. */
export interface Planner {
  plan(service: Service, declared: Spec, record: UndoRecord, backends: Backends): Promise<Plan>;
}
