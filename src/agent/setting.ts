import type { Cluster } from "../shared/kube/cluster.ts";
import type { AgentNetwork } from "./context.ts";

/** Where an agent runs: all that it knows of the world. */
export interface AgentContext {
  cluster: Cluster;
  network: AgentNetwork;
  pod: { name: string; namespace: string; uid: string; address: string; node: string };
  /** Whose Services it may divert. */
  namespaces: string[] | "all";
  clusterDomain: string;
  timing: AgentTiming;
  log(text: string): void;
}

export interface AgentTiming {
  /** How long the routes of a laptop that vanished, or the Services of an agent that did, wait for it to return. */
  graceMs: number;
  /** How long a diversion may take to show in probes before it is rolled back. */
  probeMs: number;
  /** How long a port stays open after its Service was restored, for nodes that hear of it late. */
  lingerMs: number;
  /** How long every node's kube-proxy is given to act on a change. */
  settleMs: number;
  /** How long an agent that is shutting down waits for a successor, and then for open requests. */
  handOverMs: number;
  drainMs: number;
}

export const AGENT_TIMING: AgentTiming = {
  graceMs: 30_000,
  probeMs: 10_000,
  lingerMs: 30_000,
  settleMs: 3000,
  handOverMs: 20_000,
  drainMs: 25_000,
};
