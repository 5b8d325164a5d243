import type { Socket } from "node:net";
import type { Answer } from "../diff/compare.ts";
import type { Outgoing } from "./outgoing.ts";

/** The only way that a replay gets a connection. It always leads to the same address. */
export type Dial = () => Promise<Socket>;

export interface Sending {
  /** Hang up after the answer's head. */
  headOnly: boolean;
  signal: AbortSignal;
}

/** Sends one request at a time. */
export interface Client {
  send(request: Outgoing, sending: Sending): Promise<Answer>;
  close(): void;
}
