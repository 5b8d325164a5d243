import type { Socket } from "node:net";
import type { helperApi } from "../../shared/protocol/helper/protocol.ts";
import type { Peer } from "../../shared/util/rpc.ts";
import type { Skipped, Target } from "./plan.ts";

export type HelperPeer = Peer<Record<never, never>, typeof helperApi>;
export type Accept = (socket: Socket, host: string, port: number) => void;
export type PlacedTarget = Target & { address: string };

/** One way to receive the connections that programs make to the targets' addresses. */
export interface Listeners {
  /** Serves these targets and no others, and returns those whose names may be published. Open connections live on. */
  set(targets: readonly PlacedTarget[]): Promise<{ served: PlacedTarget[]; skipped: Skipped[] }>;
  /** Whether calling `set` again could mend something. */
  needsRepair(): Promise<boolean>;
  close(): void;
}

export const ACCEPTED_SOCKETS = { allowHalfOpen: true, noDelay: true, pauseOnConnect: true };
