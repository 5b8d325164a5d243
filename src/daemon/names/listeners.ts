import type { Socket } from "node:net";
import type { HELPER_API } from "../../shared/protocol/helper/api.ts";
import type { Peer } from "../../shared/util/rpc.ts";
import type { NameTarget, SkippedName } from "./plan.ts";

export type HelperPeer = Peer<Record<never, never>, typeof HELPER_API>;
export type AcceptConnection = (socket: Socket, host: string, port: number) => void;
export type AddressedTarget = NameTarget & { address: string };

/** Receives the connections that local programs make to the targets' addresses, either directly or by a redirect. */
export interface NameListeners {
  /** Serves these targets and no others, and returns those whose names may be published. Open connections stay open. */
  set(targets: readonly AddressedTarget[]): Promise<{ served: AddressedTarget[]; skipped: SkippedName[] }>;
  /** Whether something is broken that calling `set` again could fix. */
  needsRepair(): Promise<boolean>;
  close(): void;
}

export const ACCEPTED_SOCKETS = { allowHalfOpen: true, noDelay: true, pauseOnConnect: true };
