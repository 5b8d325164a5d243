// Writes the origin Service and the EndpointSlices that shared/resources/intercept/managed-objects.ts describes.
import { type Cluster, hasStatus } from "../../../shared/kube/cluster.ts";
import { ENDPOINT_SLICES, type EndpointSlice, SERVICES, type Service } from "../../../shared/kube/objects.ts";
import {
  originName,
  originService,
  roleOf,
  type SliceDraft,
} from "../../../shared/resources/intercept/managed-objects.ts";
import { type ServiceRouting, sameSpec, specPatch } from "../../../shared/resources/intercept/service-spec.ts";
import { UNDO_COPY_ANNOTATION, type UndoRecord } from "../../../shared/resources/intercept/undo-record.ts";
import { logIgnored } from "../../../shared/util/debug-log.ts";
import { UserError } from "../../../shared/util/errors.ts";

export function nameTakenError(service: string, taken: Service): UserError {
  return new UserError(`Diverting ${service} needs the name ${taken.metadata.name}, which another Service has.`);
}

/** Creates or updates the origin Service. Throws if someone else's Service has its name. */
export async function ensureOrigin(
  cluster: Cluster,
  service: Service,
  declared: ServiceRouting,
  record: UndoRecord,
): Promise<Service> {
  const { namespace, name } = service.metadata;
  const wanted = originService(service, declared, record);
  const origin = await cluster.get(SERVICES, namespace, originName(name));
  if (!origin) return cluster.create(SERVICES, namespace, wanted);
  if (roleOf(origin) !== "origin") throw nameTakenError(name, origin);
  const { annotations } = wanted.metadata;
  const hasCopy = origin.metadata.annotations[UNDO_COPY_ANNOTATION] === annotations[UNDO_COPY_ANNOTATION];
  if (hasCopy && sameSpec(origin.spec, wanted.spec)) return origin;
  return cluster.patch(SERVICES, namespace, origin.metadata.name, {
    metadata: { annotations },
    spec: specPatch(origin.spec, wanted.spec),
  });
}

/**
 * Creates or updates the `wanted` slices. `existing` comes from the cache, and may lag behind our own writes. A write
 * that fails for that reason (404 or 409) is dropped, because the watch event on its way causes another reconcile.
 */
export async function writeSlices(
  cluster: Cluster,
  namespace: string,
  wanted: SliceDraft[],
  existing: EndpointSlice[],
): Promise<void> {
  const writes = wanted.map(async (draft) => {
    const { metadata, ports, endpoints } = draft;
    const slice = existing.find((each) => each.metadata.name === metadata.name);
    if (!slice) await cluster.create(ENDPOINT_SLICES, namespace, draft);
    else if (fingerprint(slice) !== fingerprint(draft)) {
      const { ownerReferences } = metadata;
      await cluster.patch(ENDPOINT_SLICES, namespace, metadata.name, {
        metadata: { ownerReferences },
        ports,
        endpoints,
      });
    }
  });
  await Promise.all(writes).catch((error: unknown) => {
    if (!hasStatus(error, 404, 409)) throw error;
    logIgnored("writing an EndpointSlice", error);
  });
}

export async function deleteOtherSlices(
  cluster: Cluster,
  namespace: string,
  wanted: SliceDraft[],
  existing: EndpointSlice[],
): Promise<void> {
  const others = existing.filter((slice) => !wanted.some(({ metadata }) => metadata.name === slice.metadata.name));
  await Promise.all(others.map(({ metadata }) => cluster.delete(ENDPOINT_SLICES, namespace, metadata.name)));
}

/** Summarizes the fields of a slice that we keep up to date, to tell whether it needs a patch. */
function fingerprint({ metadata, ports, endpoints }: SliceDraft): string {
  return JSON.stringify([
    metadata.ownerReferences.map(({ uid }) => uid),
    ports.map(({ name, protocol, port }) => [name, protocol, port]),
    endpoints.map(({ addresses, conditions }) => `${addresses[0]} ${conditions.ready}`).sort(),
  ]);
}
