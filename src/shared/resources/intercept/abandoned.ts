// Finds and restores the Services that an agent left diverted, for `devtunnel cleanup` and for uninstalling.
import type { Cluster } from "../../kube/cluster.ts";
import { ENDPOINT_SLICES, SERVICE_NAME_LABEL, SERVICES, type Service } from "../../kube/objects.ts";
import { pause } from "../../util/async.ts";
import { type DiversionRef, diversionRefOf, isAgentEndpoint, roleOf } from "./managed-objects.ts";
import { findEntryService, meshOfEntry, removeMeshMatches } from "./mesh/mesh.ts";
import { declaredSpec } from "./service-spec.ts";
import { readUndoRecord } from "./undo-record.ts";
import { deleteManagedObjects, retryOnConflict, writeService } from "./writes.ts";

const PODS_RETURN_MS = 3000;
/** How long a mesh's proxies get to learn that our matches are gone, before the entry Service is deleted. */
const MESH_SETTLE_MS = 1500;

/**
 * Finds the diversions in these namespaces. `listed` holds every Service that was read, and `unreadable` an error for
 * each one whose undo record cannot be parsed.
 */
export async function findDiversions(
  cluster: Cluster,
  namespaces: string[] | "all",
): Promise<{ diversions: DiversionRef[]; listed: Service[]; unreadable: unknown[] }> {
  const scopes = namespaces === "all" ? [{}] : namespaces.map((namespace) => ({ namespace }));
  const listed = (await Promise.all(scopes.map((scope) => cluster.list(SERVICES, scope)))).flat();
  const diversions = new Map<string, DiversionRef>();
  const unreadable: unknown[] = [];
  for (const service of listed) {
    try {
      const ref = diversionRefOf(service);
      if (ref) diversions.set(`${ref.service}.${ref.namespace}`, ref);
    } catch (error) {
      unreadable.push(error);
    }
  }
  return { diversions: [...diversions.values()], listed, unreadable };
}

/** Restores every Service that an agent that is gone left diverted. Resolves to their names, as `service.namespace`. */
export async function restoreAbandoned(
  cluster: Cluster,
  { namespaces, agentNamespace }: { namespaces: string[] | "all"; agentNamespace: string },
): Promise<string[]> {
  const { diversions } = await findDiversions(cluster, namespaces);
  const abandoned = diversions.filter(({ agent }) => agent === agentNamespace);
  await Promise.all(abandoned.map((ref) => restoreService(cluster, ref)));
  return abandoned.map(({ service, namespace }) => `${service}.${namespace}`);
}

/**
 * Restores one Service and deletes its managed objects. `mayRestore` is asked before each attempt, and can stop it. The
 * patch applies only to the version of the Service that `mayRestore` saw.
 */
export async function restoreService(
  cluster: Cluster,
  ref: DiversionRef,
  mayRestore: (service: Service) => Promise<boolean> = async () => true,
): Promise<void> {
  const outcome = await retryOnConflict(async () => {
    const service = await cluster.get(SERVICES, ref.namespace, ref.service);
    if (!service) return "gone";
    if (!(await mayRestore(service))) return "kept";
    await writeService(cluster, service, declaredSpec(service, readUndoRecord(service)), undefined);
    return "written";
  });
  if (outcome === "kept") return;
  if (outcome === "written") await waitForPods(cluster, ref);
  await deleteManagedObjects(cluster, ref.namespace, ref.service);
  await restoreMesh(cluster, ref);
}

async function restoreMesh(cluster: Cluster, ref: DiversionRef): Promise<void> {
  const entry = await findEntryService(cluster, ref);
  const via = meshOfEntry(entry);
  if (via && (await removeMeshMatches(cluster, via, ref))) await pause(MESH_SETTLE_MS);
  if (entry) await cluster.delete(SERVICES, ref.namespace, entry.metadata.name);
}

/**
 * Waits for the real pods to reappear in the Service's own slices; the fallback slice carries the traffic until then.
 * The wait is short, because a workload may have no pods at all.
 */
async function waitForPods(cluster: Cluster, { namespace, service }: DiversionRef): Promise<void> {
  for (const deadline = Date.now() + PODS_RETURN_MS; Date.now() < deadline; await pause(100)) {
    const slices = await cluster.list(ENDPOINT_SLICES, { namespace, labels: { [SERVICE_NAME_LABEL]: service } });
    if (slices.some((slice) => !roleOf(slice) && slice.endpoints.some((endpoint) => !isAgentEndpoint(endpoint))))
      return;
  }
}
