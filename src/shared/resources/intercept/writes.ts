// The writes that both the agent and the CLI make when they divert or restore a Service.
import { ROLE_LABEL } from "../../kube/agent-constants.ts";
import { type Cluster, FIELD_MANAGER, hasStatus } from "../../kube/cluster.ts";
import { ENDPOINT_SLICES, type KubeObject, type Resource, SERVICES, type Service } from "../../kube/objects.ts";
import { logIgnored } from "../../util/debug-log.ts";
import { DIVERTED_SERVICE_LABEL } from "./managed-objects.ts";
import { type ServiceRouting, servicePatch } from "./service-spec.ts";
import type { UndoRecord } from "./undo-record.ts";

const MAX_CONFLICTS = 5;

/** Runs `work` again when it fails with a 409 conflict. `work` must re-read the objects that it changes. */
export async function retryOnConflict<T>(work: () => Promise<T>): Promise<T> {
  for (let conflicts = 0; ; conflicts++) {
    try {
      return await work();
    } catch (error) {
      if (!hasStatus(error, 409) || conflicts === MAX_CONFLICTS) throw error;
    }
  }
}

/** Gives the Service this spec and undo record. Rejects with status 409 if it has changed since it was read. */
export async function writeService(
  cluster: Cluster,
  service: Service,
  spec: ServiceRouting,
  record: UndoRecord | undefined,
): Promise<void> {
  const { namespace, name } = service.metadata;
  const patch = servicePatch(service, spec, record);
  await restoreFieldManagers(
    cluster,
    SERVICES,
    service,
    patch ? await cluster.patch(SERVICES, namespace, name, patch) : service,
  );
}

/**
 * A patch makes us the manager of the fields that it changes, and a teammate's server-side apply would then fail with a
 * conflict. So this second patch restores the `managedFields` of `before`. If it is lost, the next call can no longer
 * restore them, but still removes us as a manager.
 */
export async function restoreFieldManagers(
  cluster: Cluster,
  resource: Resource<KubeObject>,
  before: KubeObject,
  { metadata }: KubeObject,
): Promise<void> {
  if (!metadata.managedFields.some(({ manager }) => manager === FIELD_MANAGER)) return;
  const otherManagers = before.metadata.managedFields.filter(({ manager }) => manager !== FIELD_MANAGER);
  await cluster.patch(resource, metadata.namespace, metadata.name, {
    // The API server ignores an empty list; one empty entry clears it.
    metadata: {
      resourceVersion: metadata.resourceVersion,
      managedFields: otherManagers.length > 0 ? otherManagers : [{}],
    },
  });
}

/** Deletes a Service's origin Service and our slices. Call it only once the real pods are back in its own slices. */
export async function deleteManagedObjects(cluster: Cluster, namespace: string, service: string): Promise<void> {
  const having = (role: string[]): Record<string, string | string[]> => ({
    [DIVERTED_SERVICE_LABEL]: service,
    [ROLE_LABEL]: role,
  });
  const [slices, origins] = await Promise.all([
    cluster.list(ENDPOINT_SLICES, { namespace, labels: having(["fallback", "detour"]) }),
    cluster.list(SERVICES, { namespace, labels: having(["origin"]) }),
  ]);
  await Promise.all(
    slices.map(({ metadata }) =>
      cluster.delete(ENDPOINT_SLICES, namespace, metadata.name).catch((error: unknown) => {
        // A fallback slice that we may not delete is garbage-collected with its owner, the origin Service.
        if (!hasStatus(error, 403) || metadata.labels[ROLE_LABEL] !== "fallback") throw error;
        logIgnored("deleting a fallback slice", error);
      }),
    ),
  );
  await Promise.all(origins.map(({ metadata }) => cluster.delete(SERVICES, namespace, metadata.name)));
}
