// Finds and restores abandoned Services: those that are still diverted to an agent that no longer serves them.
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

/** Reaches a cluster and its agents with the user's own Kubernetes credentials. */
interface AgentDialer {
  cluster: Cluster;
  /** Opens a byte stream to the tunnel port of an agent's pod. */
  openTransport(pod: Pod): Promise<Duplex>;
}

/** The state of the agent that diverted a Service. */
type OwningAgent =
  | { state: "unavailable"; reason: string }
  | { state: "responding"; diversions: DiversionReport[]; routes: RouteReport[] };

interface Assessment {
  abandoned: boolean;
  /** A full sentence, which is shown to the user. */
  reason: string;
}

/** How long an agent whose pod is being replaced gets to take its Services over. */
const HANDOVER_TIMEOUT_MS = 15_000;
const RETRY_MS = 300;
/** A query is retried, because the agent's container may be restarting, or its pod may be terminating. */
const MAX_ATTEMPTS = 4;
/** A single silent tunnel may be caused by the user's own network, so it does not prove that the agent hangs. */
const MAX_SILENT_TUNNELS = 2;

/**
 * Throws if the agent's state cannot be determined. For example, a missing permission proves nothing about the agent.
 */
async function findOwningAgent(
  dialer: AgentDialer,
  namespace: string,
  waitMs = HANDOVER_TIMEOUT_MS,
): Promise<OwningAgent> {
  const deadline = performance.now() + waitMs;
  for (let failures = 0; ; await pause(RETRY_MS)) {
    const objects = await readAgentObjects(dialer.cluster, namespace);
    const ready = objects.pods.filter(isPodReady);
    if (ready.length === 0) {
      const { reason, isTemporary } = explainNoReadyPod(objects);
      if (!isTemporary || performance.now() > deadline) return { state: "unavailable", reason };
      continue;
    }
    try {
      return await queryAgent(dialer, ready, namespace);
    } catch (error) {
      const isHandingOver = codeOf(error) === "agent-leaving" && performance.now() < deadline;
      if (codeOf(error) === "missing-right" || (!isHandingOver && ++failures === MAX_ATTEMPTS)) throw error;
    }
  }
}

export function assessDiversion(diversion: DiversionRef, owningAgent: OwningAgent): Assessment {
  if (owningAgent.state === "unavailable") return { abandoned: true, reason: owningAgent.reason };
  const isSameService = ({ namespace, service }: Pick<DiversionRef, "namespace" | "service">): boolean =>
    namespace === diversion.namespace && service === diversion.service;
  const agent = `The agent in ${diversion.agent}`;
  const reports = owningAgent.diversions.filter(isSameService);
  const served = reports.find(({ state }) => state !== "restoring" && state !== "failed");
  if (served) {
    const owners = [...new Set(owningAgent.routes.filter(isSameService).map(({ owner }) => owner))];
    const whom = owners.length > 0 ? ` for ${owners.join(", ")}` : "";
    return { abandoned: false, reason: `${agent} serves it${whom}${served.enabled ? "; it is enabled" : ""}.` };
  }
  if (reports.length === 0) return { abandoned: true, reason: `${agent} does not serve it.` };
  const problem = reports.find(({ reason }) => reason)?.reason;
  if (problem) return { abandoned: true, reason: `${agent} has not restored it: ${problem}` };
  return { abandoned: false, reason: `${agent} is restoring it.` };
}

function explainNoReadyPod({ namespace, deployment, pods }: AgentObjects): { reason: string; isTemporary: boolean } {
  if (!deployment && pods.every(({ metadata }) => metadata.deletionTimestamp)) {
    return { reason: `Its agent in ${namespace} is gone.`, isTemporary: false };
  }
  const { kind, text } = diagnoseAgent(deployment, pods, []);
  return { reason: `Its agent in ${namespace} has no ready pod. ${text}`, isTemporary: kind === "starting" };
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
  if (lists.length === 0) return { state: "unavailable", reason: `Its agent in ${namespace} does not respond.` };
  return {
    state: "responding",
    diversions: lists.flatMap(({ diversions }) => diversions),
    routes: lists.flatMap(({ routes }) => routes),
  };
}

export interface AssessedService extends DiversionRef {
  reason: string;
}

/** A Service or file that could not be cleaned up, or could not be assessed. */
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

export function cleanupFailure(error: unknown, prefix?: string): CleanupFailure {
  const message = prefix ? `${prefix} ${messageOf(error)}` : messageOf(error);
  return { message, hint: hintOf(error) };
}

/** Sorts the diverted Services into those that an agent still serves and those that none does. It changes nothing. */
export function findAbandonedServices(dialer: AgentDialer, namespaces: string[] | "all"): Promise<ClassifiedServices> {
  return classifyServices(dialer, namespaces, async () => {});
}

/** Restores each abandoned Service. One that fails does not stop the others. */
export async function restoreAbandonedServices(
  dialer: AgentDialer,
  namespaces: string[] | "all",
): Promise<Omit<ClassifiedServices, "abandoned"> & { restored: AssessedService[] }> {
  const { abandoned, ...rest } = await classifyServices(dialer, namespaces, restoreService);
  return { restored: abandoned, ...rest };
}

/**
 * Each Service is handled as soon as its own agent has been assessed. If it waited for a slower agent, somebody could
 * intercept it again in the meantime.
 */
async function classifyServices(
  dialer: AgentDialer,
  namespaces: string[] | "all",
  onAbandoned: typeof restoreService,
): Promise<ClassifiedServices> {
  const { diversions, listed, unreadable } = await findDiversions(dialer.cluster, namespaces);
  const versions = new Map(listed.map(({ metadata }) => [metadata.uid, metadata.resourceVersion]));
  const owningAgents = new Map<string, Promise<OwningAgent>>();
  const classify = async (diversion: DiversionRef): Promise<Partial<ClassifiedServices>> => {
    const owningAgent = owningAgents.get(diversion.agent) ?? findOwningAgent(dialer, diversion.agent);
    owningAgents.set(diversion.agent, owningAgent);
    let prefix = `Cannot tell whether the agent in ${diversion.agent} still serves ${qualifiedName(diversion)}.`;
    try {
      let assessment = assessDiversion(diversion, await owningAgent);
      // A Service that has changed since it was listed may have been intercepted again, even through another agent.
      const isStillAbandoned = async (service: Service): Promise<boolean> => {
        if (versions.get(service.metadata.uid) === service.metadata.resourceVersion) return true;
        const present = diversionRefOf(service) ?? diversion;
        assessment = assessDiversion(present, await findOwningAgent(dialer, present.agent));
        return assessment.abandoned;
      };
      prefix = `Cannot finish restoring ${qualifiedName(diversion)}.`;
      if (assessment.abandoned) await onAbandoned(dialer.cluster, diversion, isStillAbandoned);
      const assessed = [{ ...diversion, reason: assessment.reason }];
      return assessment.abandoned ? { abandoned: assessed } : { kept: assessed };
    } catch (error) {
      return { failures: [cleanupFailure(error, prefix)] };
    }
  };
  const classified = await Promise.all(diversions.map(classify));
  return {
    abandoned: classified.flatMap(({ abandoned = [] }) => abandoned),
    kept: classified.flatMap(({ kept = [] }) => kept),
    failures: [
      ...unreadable.map((error) => cleanupFailure(error)),
      ...classified.flatMap(({ failures = [] }) => failures),
    ],
  };
}

export function qualifiedName({ service, namespace }: DiversionRef): string {
  return `${service}.${namespace}`;
}
