import type { Duplex } from "node:stream";
import type { Cluster } from "../../shared/kube/cluster.ts";
import { isPodReady, type Pod } from "../../shared/kube/objects.ts";
import type { DiversionReport, RouteReport } from "../../shared/protocol/tunnel/messages.ts";
import { type AgentObjects, readAgentObjects } from "../../shared/resources/install/locate.ts";
import { diagnoseAgent } from "../../shared/resources/install/diagnose.ts";
import type { DiversionRef } from "../../shared/resources/intercept/abandoned.ts";
import { withReadOnlySession } from "../../shared/tunnel/visit.ts";
import { codeOf } from "../../shared/util/errors.ts";
import { pause } from "../../shared/util/async.ts";

/** A cluster as its user's own credentials reach it. */
export interface AgentDialer {
  cluster: Cluster;
  /** A byte stream to the tunnel port of an agent's pod. */
  openTransport(pod: Pod): Promise<Duplex>;
}

/** The agent that a diverted Service names as its own. */
export type OwningAgent =
  { state: "unable"; reason: string } | { state: "answering"; diversions: DiversionReport[]; routes: RouteReport[] };

interface Assessment {
  abandoned: boolean;
  /** A sentence. */
  reason: string;
}

/** How long an agent whose pod is being replaced gets to take its Services over. */
const SUCCESSOR_MS = 15_000;
const RETRY_MS = 300;
/** The agent's process may be between two lives, or its pod between ready and gone. */
const MAX_ATTEMPTS = 4;
/** One tunnel on which nothing comes may be the fault of our own link. */
const MAX_SILENT_TUNNELS = 2;

/** Rejects where that cannot be told: a missing right proves nothing about the agent. */
export async function findOwningAgent(
  reach: AgentDialer,
  namespace: string,
  patienceMs = SUCCESSOR_MS,
): Promise<OwningAgent> {
  const deadline = performance.now() + patienceMs;
  for (let failures = 0; ; await pause(RETRY_MS)) {
    const sighting = await readAgentObjects(reach.cluster, namespace);
    const ready = sighting.pods.filter(isPodReady);
    if (ready.length === 0) {
      const { reason, passes } = explainNoReadyPod(sighting);
      if (!passes || performance.now() > deadline) return { state: "unable", reason };
      continue;
    }
    try {
      return await queryAgent(reach, ready, namespace);
    } catch (error) {
      const isHandingOver = codeOf(error) === "agent-leaving" && performance.now() < deadline;
      if (codeOf(error) === "missing-right" || (!isHandingOver && ++failures === MAX_ATTEMPTS)) throw error;
    }
  }
}

export function assessDiversion(footprint: DiversionRef, keeper: OwningAgent): Assessment {
  if (keeper.state === "unable") return { abandoned: true, reason: keeper.reason };
  const isIt = ({ namespace, service }: Pick<DiversionRef, "namespace" | "service">): boolean =>
    namespace === footprint.namespace && service === footprint.service;
  const agent = `The agent in ${footprint.agent}`;
  const reports = keeper.diversions.filter(isIt);
  const served = reports.find(({ state }) => state !== "restoring" && state !== "failed");
  if (served) {
    const owners = [...new Set(keeper.routes.filter(isIt).map(({ owner }) => owner))];
    const whom = owners.length > 0 ? ` for ${owners.join(", ")}` : "";
    return { abandoned: false, reason: `${agent} serves it${whom}${served.enabled ? "; it is enabled" : ""}.` };
  }
  if (reports.length === 0) return { abandoned: true, reason: `${agent} does not serve it.` };
  const problem = reports.find(({ reason }) => reason)?.reason;
  if (problem) return { abandoned: true, reason: `${agent} has not restored it: ${problem}` };
  return { abandoned: false, reason: `${agent} is restoring it.` };
}

function explainNoReadyPod({ namespace, deployment, pods }: AgentObjects): { reason: string; passes: boolean } {
  if (!deployment && pods.every(({ metadata }) => metadata.deletionTimestamp)) {
    return { reason: `Its agent in ${namespace} is gone.`, passes: false };
  }
  const { kind, text } = diagnoseAgent(deployment, pods, []);
  return { reason: `Its agent in ${namespace} has no ready pod. ${text}`, passes: kind === "starting" };
}

/** During an upgrade two pods are ready, and either may be the one that serves. */
async function queryAgent({ openTransport }: AgentDialer, pods: Pod[], namespace: string): Promise<OwningAgent> {
  const listOf = async (pod: Pod): Promise<{ diversions: DiversionReport[]; routes: RouteReport[] }[]> => {
    for (let silences = 0; silences < MAX_SILENT_TUNNELS; silences++) {
      try {
        return [await withReadOnlySession(await openTransport(pod), ({ agent }) => agent.call("list", {}))];
      } catch (error) {
        if (codeOf(error) !== "agent-silent") throw error;
      }
    }
    return [];
  };
  const lists = (await Promise.all(pods.map(listOf))).flat();
  if (lists.length === 0) return { state: "unable", reason: `Its agent in ${namespace} does not answer.` };
  return {
    state: "answering",
    diversions: lists.flatMap(({ diversions }) => diversions),
    routes: lists.flatMap(({ routes }) => routes),
  };
}
