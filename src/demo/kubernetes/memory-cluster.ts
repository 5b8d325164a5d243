import { randomBytes } from "node:crypto";
import { setImmediate as nextTurn } from "node:timers/promises";
import * as v from "valibot";
import {
  type Cluster,
  KubeError,
  type ListFilter,
  type ResourceAccess,
  type WatchCache,
} from "../../shared/kube/cluster.ts";
import { mergePatch } from "../../shared/kube/merge-patch.ts";
import type { KubeObject, Resource } from "../../shared/kube/objects.ts";
import { accessTo } from "../../shared/kube/paths.ts";
import { addressPool, admit } from "./admission.ts";
import { type Change, inScope, ObjectStore, prefixOf } from "./object-store.ts";
import { syncSlices } from "./slice-controller.ts";

export type Permissions = (access: ResourceAccess) => boolean;

const Naming = v.object({
  metadata: v.optional(v.object({ name: v.optional(v.string()), generateName: v.optional(v.string()) }), {}),
});

/**
 * An API server with the controllers for EndpointSlices and garbage, which act within each write.
 * Unlike Kubernetes, it takes every namespace to exist, deletes at once, stores `managedFields` as given, and lets a
 * caller write what a kubelet would: a pod's `status` and `deletionTimestamp`.
 */
export class MemoryCluster implements Cluster {
  readonly store: ObjectStore;
  readonly #rights: Permissions;
  readonly #newClusterIP: () => string;

  constructor(store = new ObjectStore(), rights: Permissions = () => true, newClusterIP = addressPool("10.96")) {
    this.store = store;
    this.#rights = rights;
    this.#newClusterIP = newClusterIP;
  }

  /** The same cluster, for a caller who gets status 403 for whatever `rights` denies. */
  limitedTo(rights: Permissions): MemoryCluster {
    return new MemoryCluster(this.store, rights, this.#newClusterIP);
  }

  async get<T extends KubeObject>(resource: Resource<T>, namespace: string, name: string): Promise<T | undefined> {
    await this.#request("get", resource, namespace, name);
    const object = this.store.get(resource, namespace, name);
    return object && copy(resource, object);
  }

  async list<T extends KubeObject>(resource: Resource<T>, scope: ListFilter): Promise<T[]> {
    await this.#request("list", resource, scope.namespace);
    return this.store.list(resource, scope).map((object) => asListed(resource, object));
  }

  async create<T extends KubeObject>(resource: Resource<T>, namespace: string, object: object): Promise<T> {
    const sent = asSent(object);
    await this.#request("create", resource, namespace);
    const { metadata } = v.parse(Naming, sent);
    const name = metadata.name ?? (metadata.generateName ? metadata.generateName + randomSuffix() : "");
    if (this.store.get(resource, namespace, name)) {
      throw new KubeError(409, `${resource.plural} "${name}" already exists`);
    }
    const draft = mergePatch(sent, { metadata: { name, namespace } });
    return this.#write(resource, admit(resource, draft, undefined, this.#newClusterIP));
  }

  async patch<T extends KubeObject>(resource: Resource<T>, namespace: string, name: string, patch: object): Promise<T> {
    const sent = asSent(patch);
    await this.#request("patch", resource, namespace, name);
    const old = this.store.get(resource, namespace, name);
    if (!old) throw new KubeError(404, `${resource.plural} "${name}" not found`);
    const draft = mergePatch(mergePatch(old, sent), { metadata: { name, namespace } });
    const object = admit(resource, draft, old, this.#newClusterIP);
    const { resourceVersion } = object.metadata;
    if (resourceVersion && resourceVersion !== old.metadata.resourceVersion) {
      throw new KubeError(409, `${resource.plural} "${name}" has been modified since version ${resourceVersion}`);
    }
    return this.#write(resource, object);
  }

  async delete(resource: Resource<KubeObject>, namespace: string, name: string): Promise<boolean> {
    await this.#request("delete", resource, namespace, name);
    const existed = this.store.remove(resource, namespace, name);
    this.#runControllers();
    return existed;
  }

  async watch<T extends KubeObject>(
    resource: Resource<T>,
    scope: ListFilter,
    onChange: (object: T) => void,
    signal: AbortSignal,
  ): Promise<WatchCache<T>> {
    await this.#request("list", resource, scope.namespace);
    await this.#request("watch", resource, scope.namespace);
    signal.throwIfAborted();
    const keyOf = ({ metadata }: KubeObject): string => `${metadata.namespace}/${metadata.name}`;
    const seen = new Map(this.store.list(resource, scope).map((object) => [keyOf(object), asListed(resource, object)]));

    const hear = ({ object, deleted }: Change): void => {
      if (signal.aborted) return;
      const heard = copy(resource, object);
      if (!deleted && inScope(object, scope)) seen.set(keyOf(object), heard);
      else if (!seen.delete(keyOf(object))) return;
      onChange(heard);
    };
    // A writer gets its answer before a watch hears of the write, so a store lags here as it does on a real cluster.
    const unsubscribe = this.store.subscribe((change) => {
      if (prefixOf(change.resource) === prefixOf(resource)) setImmediate(hear, change);
    });
    signal.addEventListener("abort", unsubscribe, { once: true });
    return {
      items: () => [...seen.values()],
      get: (namespace, name) => seen.get(`${namespace}/${name}`),
      problem: undefined,
    };
  }

  async can(access: ResourceAccess): Promise<boolean> {
    return this.#rights(access);
  }

  /** Takes a turn of the event loop, so that a caller who retries without end cannot starve the watches. */
  async #request(verb: string, resource: Resource<KubeObject>, namespace?: string, name?: string): Promise<void> {
    await nextTurn();
    if (this.#rights(accessTo(verb, resource, namespace, name))) return;
    const where = namespace ? `in the namespace ${namespace}` : "across the cluster";
    throw new KubeError(403, `You may not ${verb} ${resource.plural} ${where}.`);
  }

  #write<T extends KubeObject>(resource: Resource<T>, object: T): T {
    const stored = this.store.put(resource, object);
    this.#runControllers();
    return copy(resource, stored);
  }

  #runControllers(): void {
    this.store.collectGarbage();
    syncSlices(this.store);
  }
}

export function randomSuffix(): string {
  return randomBytes(3).toString("hex").slice(0, 5);
}

function asSent(value: object): unknown {
  return JSON.parse(JSON.stringify(value));
}

function copy<T extends KubeObject>(resource: Resource<T>, object: KubeObject): T {
  return v.parse(resource.schema, structuredClone(object));
}

/** The API server leaves these two out of a list's items. */
function asListed<T extends KubeObject>(resource: Resource<T>, { apiVersion, kind, ...item }: KubeObject): T {
  return copy(resource, item);
}
