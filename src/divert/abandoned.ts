import { pause } from "../base/waiting.ts";
import type { Cluster } from "../kube/cluster.ts";
import { SERVICE_NAME_LABEL, SERVICES, type Service, SLICES } from "../kube/objects.ts";
import { COMPANION_OF_LABEL, isAgent, MADE_BY_LABEL, roleOf } from "./companions.ts";
import { findEntry, meshOfEntry, removeMatches } from "./mesh/edits.ts";
import { declaredSpec } from "./service-spec.ts";
import { readUndoRecord } from "./undo-record.ts";
import { deleteCompanions, despiteConflicts, writeService } from "./writes.ts";

/** A Service that is diverted, or that still has companions. */
export interface Trace {
  namespace: string;
  service: string;
  /** The namespace of the agent that did it. */
  agent: string;
}

const PODS_RETURN_MS = 3000;
/** For a mesh's proxies to hear that the matches are gone, before the Service that they lead to goes. */
const MESH_SETTLE_MS = 1500;

/** The trace that this Service shows: of its own diversion, or of the one whose origin or entry it is. */
export function traceOf(service: Service): Trace | undefined {
  const { namespace, name, labels } = service.metadata;
  const agent = readUndoRecord(service)?.agent ?? labels[MADE_BY_LABEL];
  return agent === undefined ? undefined : { namespace, service: labels[COMPANION_OF_LABEL] ?? name, agent };
}

/** `listed` holds every Service as it was read, and `unreadable` an error for each whose record cannot be. */
export async function findTraces(
  cluster: Cluster,
  namespaces: string[] | "all",
): Promise<{ traces: Trace[]; listed: Service[]; unreadable: unknown[] }> {
  const scopes = namespaces === "all" ? [{}] : namespaces.map((namespace) => ({ namespace }));
  const listed = (await Promise.all(scopes.map((scope) => cluster.list(SERVICES, scope)))).flat();
  const traces = new Map<string, Trace>();
  const unreadable: unknown[] = [];
  for (const service of listed) {
    try {
      const trace = traceOf(service);
      if (trace) traces.set(`${trace.service}.${trace.namespace}`, trace);
    } catch (error) {
      unreadable.push(error);
    }
  }
  return { traces: [...traces.values()], listed, unreadable };
}

/** Does what the agent would have done, for an agent that is gone. Resolves to the restored `service.namespace`s. */
export async function restoreAbandoned(
  cluster: Cluster,
  { namespaces, agentNamespace }: { namespaces: string[] | "all"; agentNamespace: string },
): Promise<string[]> {
  const { traces } = await findTraces(cluster, namespaces);
  const abandoned = traces.filter(({ agent }) => agent === agentNamespace);
  await Promise.all(abandoned.map((trace) => restore(cluster, trace)));
  return abandoned.map(({ service, namespace }) => `${service}.${namespace}`);
}

/** `mayGoOn` is shown the Service before each write to it, and the write holds only for that version. */
export async function restore(
  cluster: Cluster,
  trace: Trace,
  mayGoOn: (service: Service) => Promise<boolean> = async () => true,
): Promise<void> {
  const outcome = await despiteConflicts(async () => {
    const service = await cluster.get(SERVICES, trace.namespace, trace.service);
    if (!service) return "gone";
    if (!(await mayGoOn(service))) return "kept";
    await writeService(cluster, service, declaredSpec(service, readUndoRecord(service)), undefined);
    return "written";
  });
  if (outcome === "kept") return;
  if (outcome === "written") await podsReturn(cluster, trace);
  await deleteCompanions(cluster, trace.namespace, trace.service);
  await restoreMesh(cluster, trace);
}

async function restoreMesh(cluster: Cluster, trace: Trace): Promise<void> {
  const entry = await findEntry(cluster, trace);
  const via = meshOfEntry(entry);
  if (via && (await removeMatches(cluster, via, trace))) await pause(MESH_SETTLE_MS);
  if (entry) await cluster.delete(SERVICES, trace.namespace, entry.metadata.name);
}

/** The fallback carries the traffic until then. A workload without pods never returns, so the wait is short. */
async function podsReturn(cluster: Cluster, { namespace, service }: Trace): Promise<void> {
  for (const deadline = Date.now() + PODS_RETURN_MS; Date.now() < deadline; await pause(100)) {
    const slices = await cluster.list(SLICES, { namespace, labels: { [SERVICE_NAME_LABEL]: service } });
    if (slices.some((slice) => !roleOf(slice) && slice.endpoints.some((endpoint) => !isAgent(endpoint)))) return;
  }
}
