import { TUNNEL_PORT } from "../../../shared/kube/agent-constants.ts";
import type { KubeClient } from "../../../shared/kube/client/client.ts";
import type { Service } from "../../../shared/kube/objects.ts";
import { portForward } from "../../../shared/kube/port-forward.ts";
import {
  type DiversionRef,
  diversionRefOf,
  findDiversions,
  restoreService,
} from "../../../shared/resources/intercept/abandoned.ts";
import { hintOf, messageOf } from "../../../shared/util/errors.ts";
import { type AgentDialer, assessDiversion, findOwningAgent, type OwningAgent } from "../abandoned-services.ts";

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
  const { footprints, listed, unreadable } = await findDiversions(reach.cluster, namespaces);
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
  const sorted = await Promise.all(footprints.map(sort));
  return {
    abandoned: sorted.flatMap(({ abandoned = [] }) => abandoned),
    kept: sorted.flatMap(({ kept = [] }) => kept),
    failures: [...unreadable.map((error) => cleanupFailure(error)), ...sorted.flatMap(({ failures = [] }) => failures)],
  };
}

export function qualifiedName({ service, namespace }: DiversionRef): string {
  return `${service}.${namespace}`;
}
