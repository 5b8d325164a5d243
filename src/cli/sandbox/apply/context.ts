import { type Cluster, hasStatus, unlessForbidden } from "../../../shared/kube/cluster.ts";
import { type KubeObject, type Resource, SERVICES } from "../../../shared/kube/objects.ts";
import { recordObjectName } from "../../../shared/protocol/sandbox/names.ts";
import { EVENTS } from "../../../shared/resources/kinds.ts";
import { ownedByService } from "../../../shared/resources/sandbox.ts";
import { excerpt } from "../../../shared/resources/workload/pod-status.ts";
import { pause } from "../../../shared/util/async.ts";
import { UserError } from "../../../shared/util/errors.ts";

/** What making the parts of one sandbox takes. All of it happens with the user's own credentials. */
export interface ApplyContext {
  cluster: Cluster;
  sandbox: { name: string; routingKey: string; agentNamespace: string; anchors: Record<string, string> };
  /** What a program in the pod's main container prints. Rejects unless it succeeds. */
  exec(namespace: string, pod: string, command: string[]): Promise<string>;
  /** When waiting ends, by `performance.now()`. */
  deadline: number;
  signal: AbortSignal;
  progress(text: string): void;
}

export interface OwnerServiceRef {
  name: string;
  uid: string;
}

export interface NewObject {
  metadata: { name: string; [field: string]: unknown };
  [field: string]: unknown;
}

export const APPLY_POLL_MS = 400;
const GARBAGE_COLLECTION_WAIT_MS = 15_000;

/** The Service that stands for a fork or a resource. It has no address, and so takes nothing from the cluster. */
export async function ensurePartService(
  making: ApplyContext,
  namespace: string,
  metadata: { name: string; labels: Record<string, string> },
  selector?: Record<string, string>,
): Promise<OwnerServiceRef> {
  const { name, anchors } = making.sandbox;
  const anchor = { name: recordObjectName("sandbox", name), uid: anchors[namespace] ?? "" };
  const part = await ensureOwned(making, SERVICES, namespace, anchor, {
    metadata,
    spec: { clusterIP: "None", selector },
  });
  return { name: metadata.name, uid: part.metadata.uid };
}

/** Creates the object, unless `owner` has it already. One of an earlier sandbox may take a moment to be collected. */
export async function ensureOwned<T extends KubeObject>(
  { cluster, signal }: ApplyContext,
  resource: Resource<T>,
  namespace: string,
  owner: OwnerServiceRef,
  object: NewObject,
): Promise<T> {
  const { name } = object.metadata;
  const owned = { ...object, metadata: { ...object.metadata, ownerReferences: ownedByService(owner) } };
  for (
    const giveUp = performance.now() + GARBAGE_COLLECTION_WAIT_MS;
    performance.now() < giveUp;
    await pause(APPLY_POLL_MS, signal)
  ) {
    signal.throwIfAborted();
    const old = await cluster.get(resource, namespace, name);
    if (old?.metadata.ownerReferences.some(({ uid }) => uid === owner.uid)) return old;
    if (old && !old.metadata.ownerReferences.some((each) => each.name === owner.name)) break;
    try {
      if (!old) return await cluster.create(resource, namespace, owned);
    } catch (error) {
      if (!hasStatus(error, 409)) throw error;
    }
  }
  throw new UserError(`A ${resource.kind} named ${name} is in the way, in the namespace ${namespace}.`, {
    hint: "Delete it, or give the sandbox another name.",
  });
}

/** The last warning about an object: a failed probe or mount, or why its pod is refused. */
export async function lastWarning(
  cluster: Cluster,
  { metadata: { namespace, uid } }: KubeObject,
): Promise<string | undefined> {
  const scope = { namespace, fields: { "involvedObject.uid": uid } };
  const events = (await unlessForbidden(cluster.list(EVENTS, scope))) ?? [];
  const warning = events.findLast(({ type, involvedObject }) => type === "Warning" && involvedObject.uid === uid);
  return warning && excerpt(warning.message.replace(/^Error creating: /, ""));
}
