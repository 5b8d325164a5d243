// This folder simulates as much of Kubernetes as the agent needs, in memory, for the demo and for tests. This file is
// the API server. The others are its storage and validation, the EndpointSlice controller, the kubelet (node.ts),
// kube-proxy and DNS (service-network.ts), and the pods' sockets (pod-network.ts).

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
import { addressPool, admitObject } from "./admission.ts";
import { matchesListFilter, ObjectStore, type StoreChange, storeKeyPrefix } from "./object-store.ts";
import { syncSlices } from "./slice-controller.ts";

/** Stands in for RBAC: returns whether a request is allowed. */
export type Permissions = (access: ResourceAccess) => boolean;

const Naming = v.object({
  metadata: v.optional(v.object({ name: v.optional(v.string()), generateName: v.optional(v.string()) }), {}),
});

/**
 * An in-memory API server. The EndpointSlice controller and the garbage collector run synchronously within each write.
 *
 * Unlike Kubernetes, it assumes that every namespace exists, deletes objects immediately, and stores `managedFields` as
 * given. It also lets any caller set a pod's `status` and `deletionTimestamp`.
 */
export class MemoryCluster implements Cluster {
  readonly store: ObjectStore;
  readonly #permissions: Permissions;
  readonly #newClusterIP: () => string;

  constructor(store = new ObjectStore(), permissions: Permissions = () => true, newClusterIP = addressPool("10.96")) {
    this.store = store;
    this.#permissions = permissions;
    this.#newClusterIP = newClusterIP;
  }

  /** Returns a client of the same cluster that gets status 403 for each request that `permissions` denies. */
  limitedTo(permissions: Permissions): MemoryCluster {
    return new MemoryCluster(this.store, permissions, this.#newClusterIP);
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
    return this.#write(resource, admitObject(resource, draft, undefined, this.#newClusterIP));
  }

  async patch<T extends KubeObject>(resource: Resource<T>, namespace: string, name: string, patch: object): Promise<T> {
    const sent = asSent(patch);
    await this.#request("patch", resource, namespace, name);
    const old = this.store.get(resource, namespace, name);
    if (!old) throw new KubeError(404, `${resource.plural} "${name}" not found`);
    const draft = mergePatch(mergePatch(old, sent), { metadata: { name, namespace } });
    const object = admitObject(resource, draft, old, this.#newClusterIP);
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

    const onEvent = ({ object, deleted }: StoreChange): void => {
      if (signal.aborted) return;
      const current = copy(resource, object);
      if (!deleted && matchesListFilter(object, scope)) seen.set(keyOf(object), current);
      else if (!seen.delete(keyOf(object))) return;
      onChange(current);
    };
    // Events are delivered after the write has returned, so that a watch's cache lags behind as it does on a real
    // cluster.
    const unsubscribe = this.store.subscribe((change) => {
      if (storeKeyPrefix(change.resource) === storeKeyPrefix(resource)) setImmediate(onEvent, change);
    });
    signal.addEventListener("abort", unsubscribe, { once: true });
    return {
      items: () => [...seen.values()],
      get: (namespace, name) => seen.get(`${namespace}/${name}`),
      problem: undefined,
    };
  }

  async can(access: ResourceAccess): Promise<boolean> {
    return this.#permissions(access);
  }

  /**
   * Checks the caller's permission. It first yields to the event loop, so that a caller that retries forever cannot
   * starve the watches.
   */
  async #request(verb: string, resource: Resource<KubeObject>, namespace?: string, name?: string): Promise<void> {
    await nextTurn();
    if (this.#permissions(accessTo(verb, resource, namespace, name))) return;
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

/** Passes a value through JSON, as a real request would. This drops the fields that are undefined. */
function asSent(value: object): unknown {
  return JSON.parse(JSON.stringify(value));
}

function copy<T extends KubeObject>(resource: Resource<T>, object: KubeObject): T {
  return v.parse(resource.schema, structuredClone(object));
}

/** Copies an object without `apiVersion` and `kind`, which the API server leaves out of the items of a list. */
function asListed<T extends KubeObject>(resource: Resource<T>, { apiVersion, kind, ...item }: KubeObject): T {
  return copy(resource, item);
}
