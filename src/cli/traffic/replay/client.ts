import type { Socket } from "node:net";
import type { ComparableResponse } from "../diff/diff.ts";
import type { ReplayRequest } from "./request.ts";

/** The only way that a replay gets a connection. It always leads to the same address. */
export type DialServer = () => Promise<Socket>;

export interface ReplaySendOptions {
  /** Hang up after the answer's head. */
  headOnly: boolean;
  signal: AbortSignal;
}

/** Sends one request at a time. */
export interface ReplayClient {
  send(request: ReplayRequest, sending: ReplaySendOptions): Promise<ComparableResponse>;
  close(): void;
}
