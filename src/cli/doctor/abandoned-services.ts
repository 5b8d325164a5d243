import type { Duplex } from "node:stream";
import { TUNNEL_PORT } from "../../shared/kube/agent-constants.ts";
import type { KubeClient } from "../../shared/kube/client/client.ts";
import type { Cluster } from "../../shared/kube/cluster.ts";
import { isPodReady, type Pod, type Service } from "../../shared/kube/objects.ts";
import { portForward } from "../../shared/kube/port-forward/port-forward.ts";
import type { DiversionReport, RouteReport } from "../../shared/protocol/tunnel/messages.ts";
import { diagnoseAgent } from "../../shared/resources/install/diagnose.ts";
import { type AgentObjects, readAgentObjects } from "../../shared/resources/install/locate.ts";
import { findDiversions, restoreService } from "../../shared/resources/intercept/abandoned.ts";
import { type DiversionRef, diversionRefOf } from "../../shared/resources/intercept/managed-objects.ts";
import { withReadOnlySession } from "../../shared/tunnel/session.ts";
import { pause } from "../../shared/util/async.ts";
import { codeOf, hintOf, messageOf } from "../../shared/util/errors.ts";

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

export interface AssessedService extends DiversionRef {
  reason: string;
}

/** Something that could not be done, or could not be told. */
export interface CleanupFailure {
  message: string;
  hint?: string | undefined;
}

interface ClassifiedServices {
  abandoned: AssessedService[];
  /** A live agent serves these. */
  kept: AssessedService[];
  failures: CleanupFailure[];
}

export function portForwardDialer(client: KubeClient): AgentDialer {
  return {
    cluster: client,
    openTransport: ({ metadata }) => portForward(client, metadata.namespace, metadata.name, TUNNEL_PORT),
  };
}

export function cleanupFailure(error: unknown, lead?: string): CleanupFailure {
  const message = lead ? `${lead} ${messageOf(error)}` : messageOf(error);
  return { message, hint: hintOf(error) };
}

/** Sorts the diverted Services by whether anyone still looks after them. It changes nothing. */
export function findAbandonedServices(reach: AgentDialer, namespaces: string[] | "all"): Promise<ClassifiedServices> {
  return classifyServices(reach, namespaces, async () => {});
}

/** Restores each abandoned Service. One that fails does not stop the others. */
export async function restoreAbandonedServices(
  reach: AgentDialer,
  namespaces: string[] | "all",
): Promise<Omit<ClassifiedServices, "abandoned"> & { restored: AssessedService[] }> {
  const { abandoned, ...rest } = await classifyServices(reach, namespaces, restoreService);
  return { restored: abandoned, ...rest };
}

/** No verdict waits for another agent's: by then, somebody may have intercepted the Service anew. */
async function classifyServices(
  reach: AgentDialer,
  namespaces: string[] | "all",
  onAbandoned: typeof restoreService,
): Promise<ClassifiedServices> {
  const { diversions, listed, unreadable } = await findDiversions(reach.cluster, namespaces);
  const versions = new Map(listed.map(({ metadata }) => [metadata.uid, metadata.resourceVersion]));
  const keepers = new Map<string, Promise<OwningAgent>>();
  const sort = async (footprint: DiversionRef): Promise<Partial<ClassifiedServices>> => {
    const keeper = keepers.get(footprint.agent) ?? findOwningAgent(reach, footprint.agent);
    keepers.set(footprint.agent, keeper);
    let lead = `Cannot tell whether the agent in ${footprint.agent} still serves ${qualifiedName(footprint)}.`;
    try {
      let verdict = assessDiversion(footprint, await keeper);
      // A Service that has changed since it was listed may have been intercepted anew, also through another agent.
      const isStillAbandoned = async (service: Service): Promise<boolean> => {
        if (versions.get(service.metadata.uid) === service.metadata.resourceVersion) return true;
        const present = diversionRefOf(service) ?? footprint;
        verdict = assessDiversion(present, await findOwningAgent(reach, present.agent));
        return verdict.abandoned;
      };
      lead = `Cannot finish restoring ${qualifiedName(footprint)}.`;
      if (verdict.abandoned) await onAbandoned(reach.cluster, footprint, isStillAbandoned);
      const judged = [{ ...footprint, reason: verdict.reason }];
      return verdict.abandoned ? { abandoned: judged } : { kept: judged };
    } catch (error) {
      return { failures: [cleanupFailure(error, lead)] };
    }
  };
  const sorted = await Promise.all(diversions.map(sort));
  return {
    abandoned: sorted.flatMap(({ abandoned = [] }) => abandoned),
    kept: sorted.flatMap(({ kept = [] }) => kept),
    failures: [...unreadable.map((error) => cleanupFailure(error)), ...sorted.flatMap(({ failures = [] }) => failures)],
  };
}

export function qualifiedName({ service, namespace }: DiversionRef): string {
  return `${service}.${namespace}`;
}
