// What the creation of forks and of resources has in common.
import { type Cluster, hasStatus, unlessForbidden } from "../../../shared/kube/cluster.ts";
import { type KubeObject, type Resource, SERVICES } from "../../../shared/kube/objects.ts";
import { recordObjectName } from "../../../shared/protocol/sandbox/names.ts";
import { EVENTS } from "../../../shared/resources/kinds.ts";
import { ownedByService } from "../../../shared/resources/sandbox.ts";
import { excerpt } from "../../../shared/resources/workload/pod-status.ts";
import { pause } from "../../../shared/util/async.ts";
import { UserError } from "../../../shared/util/errors.ts";

/**
 * What is needed to create the forks and resources of one sandbox. `cluster` has the user's own credentials.
 * `sandbox.anchors` maps each namespace to the uid of the sandbox's owner Service there.
 */
export interface ApplyContext {
  cluster: Cluster;
  sandbox: { name: string; routingKey: string; agentNamespace: string; anchors: Record<string, string> };
  /** Runs a command in the main container of a step's pod, and resolves to its output. Rejects if the command fails. */
  exec(namespace: string, pod: string, command: string[]): Promise<string>;
  /** The time at which the apply stops waiting, on the clock of `performance.now()`. */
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

/** Creates the Service that owns the objects of one fork or resource. It is headless, so it uses up no cluster IP. */
export async function ensurePartService(
  context: ApplyContext,
  namespace: string,
  metadata: { name: string; labels: Record<string, string> },
  selector?: Record<string, string>,
): Promise<OwnerServiceRef> {
  const { name, anchors: ownerUids } = context.sandbox;
  const sandboxOwner = { name: recordObjectName("sandbox", name), uid: ownerUids[namespace] ?? "" };
  const part = await ensureOwned(context, SERVICES, namespace, sandboxOwner, {
    metadata,
    spec: { clusterIP: "None", selector },
  });
  return { name: metadata.name, uid: part.metadata.uid };
}

/**
 * Creates the object with `owner` as its owner, or returns it if it exists already. If it belongs to an earlier sandbox
 * of the same name, this waits for Kubernetes' garbage collector to remove it.
 */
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
    const deadline = performance.now() + GARBAGE_COLLECTION_WAIT_MS;
    performance.now() < deadline;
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

/** Returns the last Warning event about an object, such as a failed probe or mount, or why its pod was refused. */
export async function lastWarning(
  cluster: Cluster,
  { metadata: { namespace, uid } }: KubeObject,
): Promise<string | undefined> {
  const scope = { namespace, fields: { "involvedObject.uid": uid } };
  const events = (await unlessForbidden(cluster.list(EVENTS, scope))) ?? [];
  const warning = events.findLast(({ type, involvedObject }) => type === "Warning" && involvedObject.uid === uid);
  return warning && excerpt(warning.message.replace(/^Error creating: /, ""));
}
