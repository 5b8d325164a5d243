import type { Cluster } from "../../kube/cluster.ts";
import { ENDPOINT_SLICES, SERVICE_NAME_LABEL, SERVICES, type Service } from "../../kube/objects.ts";
import { pause } from "../../util/async.ts";
import { DIVERTED_SERVICE_LABEL, isAgentEndpoint, MADE_BY_LABEL, roleOf } from "./managed-objects.ts";
import { findEntryService, meshOfEntry, removeMeshMatches } from "./mesh/mesh.ts";
import { declaredSpec } from "./service-spec.ts";
import { readUndoRecord } from "./undo-record.ts";
import { deleteManagedObjects, retryOnConflict, writeService } from "./writes.ts";

/** A Service that is diverted, or that still has companions. */
export interface DiversionRef {
  namespace: string;
  service: string;
  /** The namespace of the agent that did it. */
  agent: string;
}

const PODS_RETURN_MS = 3000;
/** For a mesh's proxies to hear that the matches are gone, before the Service that they lead to goes. */
const MESH_SETTLE_MS = 1500;

/** The footprint that this Service shows: of its own diversion, or of the one whose origin or entry it is. */
export function diversionRefOf(service: Service): DiversionRef | undefined {
  const { namespace, name, labels } = service.metadata;
  const agent = readUndoRecord(service)?.agent ?? labels[MADE_BY_LABEL];
  return agent === undefined ? undefined : { namespace, service: labels[DIVERTED_SERVICE_LABEL] ?? name, agent };
}

/** `listed` holds every Service as it was read, and `unreadable` an error for each whose record cannot be. */
export async function findDiversions(
  cluster: Cluster,
  namespaces: string[] | "all",
): Promise<{ footprints: DiversionRef[]; listed: Service[]; unreadable: unknown[] }> {
  const scopes = namespaces === "all" ? [{}] : namespaces.map((namespace) => ({ namespace }));
  const listed = (await Promise.all(scopes.map((scope) => cluster.list(SERVICES, scope)))).flat();
  const footprints = new Map<string, DiversionRef>();
  const unreadable: unknown[] = [];
  for (const service of listed) {
    try {
      const footprint = diversionRefOf(service);
      if (footprint) footprints.set(`${footprint.service}.${footprint.namespace}`, footprint);
    } catch (error) {
      unreadable.push(error);
    }
  }
  return { footprints: [...footprints.values()], listed, unreadable };
}

/** Does what the agent would have done, for an agent that is gone. Resolves to the restored `service.namespace`s. */
export async function restoreAbandoned(
  cluster: Cluster,
  { namespaces, agentNamespace }: { namespaces: string[] | "all"; agentNamespace: string },
): Promise<string[]> {
  const { footprints } = await findDiversions(cluster, namespaces);
  const abandoned = footprints.filter(({ agent }) => agent === agentNamespace);
  await Promise.all(abandoned.map((footprint) => restoreService(cluster, footprint)));
  return abandoned.map(({ service, namespace }) => `${service}.${namespace}`);
}

/** `mayGoOn` is shown the Service before each write to it, and the write holds only for that version. */
export async function restoreService(
  cluster: Cluster,
  footprint: DiversionRef,
  mayGoOn: (service: Service) => Promise<boolean> = async () => true,
): Promise<void> {
  const outcome = await retryOnConflict(async () => {
    const service = await cluster.get(SERVICES, footprint.namespace, footprint.service);
    if (!service) return "gone";
    if (!(await mayGoOn(service))) return "kept";
    await writeService(cluster, service, declaredSpec(service, readUndoRecord(service)), undefined);
    return "written";
  });
  if (outcome === "kept") return;
  if (outcome === "written") await waitForPods(cluster, footprint);
  await deleteManagedObjects(cluster, footprint.namespace, footprint.service);
  await restoreMesh(cluster, footprint);
}

async function restoreMesh(cluster: Cluster, footprint: DiversionRef): Promise<void> {
  const entry = await findEntryService(cluster, footprint);
  const via = meshOfEntry(entry);
  if (via && (await removeMeshMatches(cluster, via, footprint))) await pause(MESH_SETTLE_MS);
  if (entry) await cluster.delete(SERVICES, footprint.namespace, entry.metadata.name);
}

/** The fallback carries the traffic until then. A workload without pods never returns, so the wait is short. */
async function waitForPods(cluster: Cluster, { namespace, service }: DiversionRef): Promise<void> {
  for (const deadline = Date.now() + PODS_RETURN_MS; Date.now() < deadline; await pause(100)) {
    const slices = await cluster.list(ENDPOINT_SLICES, { namespace, labels: { [SERVICE_NAME_LABEL]: service } });
    if (slices.some((slice) => !roleOf(slice) && slice.endpoints.some((endpoint) => !isAgentEndpoint(endpoint))))
      return;
  }
}
