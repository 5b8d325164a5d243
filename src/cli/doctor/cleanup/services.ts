import { TUNNEL_PORT } from "../../../shared/kube/agent-pod.ts";
import type { KubeClient } from "../../../shared/kube/client.ts";
import type { Service } from "../../../shared/kube/objects.ts";
import { portForward } from "../../../shared/kube/port-forward.ts";
import { type Footprint, findFootprints, footprintOf, restore } from "../../../shared/resources/intercept/abandoned.ts";
import { hintOf, messageOf } from "../../../shared/util/errors.ts";
import { findKeeper, judge, type Keeper, type Reach } from "./keeper.ts";

export interface Judged extends Footprint {
  reason: string;
}

/** Something that could not be done, or could not be told. */
export interface Failure {
  message: string;
  hint?: string | undefined;
}

interface Survey {
  abandoned: Judged[];
  /** A live agent serves these. */
  kept: Judged[];
  failures: Failure[];
}

export function reachOf(client: KubeClient): Reach {
  return {
    cluster: client,
    openCarrier: ({ metadata }) => portForward(client, metadata.namespace, metadata.name, TUNNEL_PORT),
  };
}

export function failureOf(error: unknown, lead?: string): Failure {
  const message = lead ? `${lead} ${messageOf(error)}` : messageOf(error);
  return { message, hint: hintOf(error) };
}

/** Sorts the diverted Services by whether anyone still looks after them. It changes nothing. */
export function surveyServices(reach: Reach, namespaces: string[] | "all"): Promise<Survey> {
  return sortServices(reach, namespaces, async () => {});
}

/** Restores each abandoned Service. One that fails does not stop the others. */
export async function restoreServices(
  reach: Reach,
  namespaces: string[] | "all",
): Promise<Omit<Survey, "abandoned"> & { restored: Judged[] }> {
  const { abandoned, ...rest } = await sortServices(reach, namespaces, restore);
  return { restored: abandoned, ...rest };
}

/** No verdict waits for another agent's: by then, somebody may have intercepted the Service anew. */
async function sortServices(reach: Reach, namespaces: string[] | "all", onAbandoned: typeof restore): Promise<Survey> {
  const { footprints, listed, unreadable } = await findFootprints(reach.cluster, namespaces);
  const versions = new Map(listed.map(({ metadata }) => [metadata.uid, metadata.resourceVersion]));
  const keepers = new Map<string, Promise<Keeper>>();
  const sort = async (footprint: Footprint): Promise<Partial<Survey>> => {
    const keeper = keepers.get(footprint.agent) ?? findKeeper(reach, footprint.agent);
    keepers.set(footprint.agent, keeper);
    let lead = `Cannot tell whether the agent in ${footprint.agent} still serves ${fullName(footprint)}.`;
    try {
      let verdict = judge(footprint, await keeper);
      // A Service that has changed since it was listed may have been intercepted anew, also through another agent.
      const isStillAbandoned = async (service: Service): Promise<boolean> => {
        if (versions.get(service.metadata.uid) === service.metadata.resourceVersion) return true;
        const present = footprintOf(service) ?? footprint;
        verdict = judge(present, await findKeeper(reach, present.agent));
        return verdict.abandoned;
      };
      lead = `Cannot finish restoring ${fullName(footprint)}.`;
      if (verdict.abandoned) await onAbandoned(reach.cluster, footprint, isStillAbandoned);
      const judged = [{ ...footprint, reason: verdict.reason }];
      return verdict.abandoned ? { abandoned: judged } : { kept: judged };
    } catch (error) {
      return { failures: [failureOf(error, lead)] };
    }
  };
  const sorted = await Promise.all(footprints.map(sort));
  return {
    abandoned: sorted.flatMap(({ abandoned = [] }) => abandoned),
    kept: sorted.flatMap(({ kept = [] }) => kept),
    failures: [...unreadable.map((error) => failureOf(error)), ...sorted.flatMap(({ failures = [] }) => failures)],
  };
}

export function fullName({ service, namespace }: Footprint): string {
  return `${service}.${namespace}`;
}
