import { isDeepStrictEqual } from "node:util";
import { SERVICES, type Service } from "../../../shared/kube/objects.ts";
import { entryName, entryService, entrySlice, roleOf } from "../../../shared/resources/intercept/managed-objects.ts";
import { readUndoRecord, UNDO_ANNOTATION, type UndoRecord } from "../../../shared/resources/intercept/undo-record.ts";
import { UserError } from "../../../shared/util/errors.ts";
import type { AgentContext } from "../../setting.ts";
import type { ServiceBackends } from "../backends.ts";
import { deleteOtherSlices, writeSlices } from "../strategies/managed-object-writes.ts";
import { divertedByOtherAgentError } from "../preflight.ts";
import { slicesOfRunningPeers } from "../strategies/service-planners.ts";

/** Throws if the Service that has the entry's name is not this agent's to write. */
export async function readEntry({ cluster, pod }: AgentContext, service: Service): Promise<Service | undefined> {
  const { namespace, name } = service.metadata;
  const entry = await cluster.get(SERVICES, namespace, entryName(name));
  if (entry && roleOf(entry) !== "entry") {
    throw new UserError(`Diverting ${name} needs the name ${entry.metadata.name}, which another Service has.`);
  }
  const record = entry && readUndoRecord(entry);
  if (record && record.agent !== pod.namespace) throw divertedByOtherAgentError(service, record);
  return entry;
}

/** A selector cannot reach into another namespace, so there each agent pod has a slice. */
export async function writeEntry(
  setting: AgentContext,
  backends: ServiceBackends,
  service: Service,
  record: UndoRecord,
  found: Service | undefined,
): Promise<void> {
  const { cluster, pod } = setting;
  const { namespace, name } = service.metadata;
  const wanted = entryService(service, record);
  const { annotations } = wanted.metadata;
  const entry = found ?? (await cluster.create(SERVICES, namespace, wanted));
  const hasRecord = entry.metadata.annotations[UNDO_ANNOTATION] === annotations[UNDO_ANNOTATION];
  if (!hasRecord || !isDeepStrictEqual(entry.spec.ports, wanted.spec.ports)) {
    await cluster.patch(SERVICES, namespace, entry.metadata.name, { metadata: { annotations }, spec: wanted.spec });
  }
  if (namespace === pod.namespace) return;
  const existing = backends.entrySlices;
  const slices = [entrySlice(name, entry, record, pod), ...(await slicesOfRunningPeers(setting, existing))];
  await writeSlices(cluster, namespace, slices, existing);
  await deleteOtherSlices(cluster, namespace, slices, existing);
}
