// This folder makes a service mesh send some of a Service's requests to the agent. conditions.ts describes those
// requests, istio.ts and gateway-api.ts plan the edits to each mesh's route objects, and this file applies them.
import { ROLE_LABEL } from "../../../kube/agent-constants.ts";
import { type Cluster, hasStatus } from "../../../kube/cluster.ts";
import { type KubeObject, SERVICES, type Service } from "../../../kube/objects.ts";
import { isMesh, type MeshVia, type ServiceName } from "../../../protocol/tunnel/messages.ts";
import { DIVERTED_SERVICE_LABEL, entryName, MADE_BY_LABEL, roleOf } from "../managed-objects.ts";
import { readUndoRecord } from "../undo-record.ts";
import { restoreFieldManagers, retryOnConflict } from "../writes.ts";
import { GATEWAY_API } from "./gateway-api.ts";
import { ISTIO } from "./istio.ts";
import { isCreatedByUs, type MeshEdit, type MeshKind } from "./mesh-kind.ts";

export const MESH_KINDS: Record<MeshVia, MeshKind> = { istio: ISTIO, gateway: GATEWAY_API };

const NO_LABELS = { [ROLE_LABEL]: null, [DIVERTED_SERVICE_LABEL]: null, [MADE_BY_LABEL]: null };

/** Applies edits in order. Rejects with status 409 if an object to patch has changed since it was read. */
export async function applyMeshEdits(
  cluster: Cluster,
  { resource }: MeshKind,
  namespace: string,
  edits: MeshEdit[],
): Promise<void> {
  for (const edit of edits) {
    if (edit.type === "create") await cluster.create(resource, namespace, edit.object);
    else if (edit.type === "delete") await cluster.delete(resource, namespace, edit.before.metadata.name);
    else {
      const { before, spec, disown } = edit;
      const { name, resourceVersion } = before.metadata;
      const metadata = { resourceVersion, ...(disown && { labels: NO_LABELS }) };
      const after = await cluster.patch(resource, namespace, name, { metadata, spec });
      if (disown || !isCreatedByUs(before)) await restoreFieldManagers(cluster, resource, before, after);
    }
  }
}

/**
 * Reads the entry Service, which leads a mesh to the agent. It holds the undo record, so it is made first and deleted
 * last.
 */
export async function findEntryService(
  cluster: Cluster,
  { namespace, service }: ServiceName,
): Promise<Service | undefined> {
  const entry = await cluster.get(SERVICES, namespace, entryName(service));
  return entry && roleOf(entry) === "entry" ? entry : undefined;
}

export function meshOfEntry(entry: Service | undefined): MeshVia | undefined {
  const via = entry && readUndoRecord(entry)?.via;
  return isMesh(via) ? via : undefined;
}

/** Removes our matches from the mesh's route objects, and resolves to whether there were any. */
export function removeMeshMatches(
  cluster: Cluster,
  via: MeshVia,
  { namespace, service }: ServiceName,
): Promise<boolean> {
  const kind = MESH_KINDS[via];
  return retryOnConflict(async () => {
    const objects = await cluster.list(kind.resource, { namespace }).catch((error: unknown): KubeObject[] => {
      // The kind has been removed from the cluster, and its objects with it.
      if (hasStatus(error, 404)) return [];
      throw error;
    });
    const edits = kind.undo(objects, service);
    await applyMeshEdits(cluster, kind, namespace, edits);
    return edits.length > 0;
  });
}
