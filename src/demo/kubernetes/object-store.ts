import { randomUUID } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import type { ListFilter } from "../../shared/kube/cluster.ts";
import { matchesLabelQuery } from "../../shared/kube/labels.ts";
import type { KubeObject, Resource } from "../../shared/kube/objects.ts";

export interface StoreChange {
  resource: Resource<KubeObject>;
  /** For a deletion, this is the last state of the object. */
  object: KubeObject;
  deleted: boolean;
}

export function matchesListFilter({ metadata }: KubeObject, { namespace, labels = {} }: ListFilter): boolean {
  return (!namespace || metadata.namespace === namespace) && matchesLabelQuery(labels, metadata.labels);
}

/**
 * Stores validated objects, assigns their uid and resourceVersion, and collects garbage. It returns its own objects,
 * not copies, so callers must not modify them.
 */
export class ObjectStore {
  readonly #entries = new Map<string, { resource: Resource<KubeObject>; object: KubeObject }>();
  readonly #listeners = new Set<(change: StoreChange) => void>();
  #version = 0;

  get<T extends KubeObject>(resource: Resource<T>, namespace: string, name: string): T | undefined {
    return this.#entries.get(keyOf(resource, namespace, name))?.object as T | undefined;
  }

  list<T extends KubeObject>(resource: Resource<T>, scope: ListFilter = {}): T[] {
    return [...this.#entries]
      .filter(([key, { object }]) => key.startsWith(storeKeyPrefix(resource)) && matchesListFilter(object, scope))
      .sort(([a], [b]) => (a < b ? -1 : 1))
      .map(([, { object }]) => object as T);
  }

  /** Adds or replaces an object. A write that changes nothing keeps the resourceVersion and notifies no listener. */
  put<T extends KubeObject>(resource: Resource<T>, wanted: T): T {
    const { namespace, name } = wanted.metadata;
    const old = this.get(resource, namespace, name);
    const { uid, creationTimestamp, resourceVersion } = old?.metadata ?? newIdentity();
    const object = { ...wanted, metadata: { ...wanted.metadata, uid, creationTimestamp, resourceVersion } };
    if (old && isDeepStrictEqual(old, object)) return old;
    object.metadata.resourceVersion = String(++this.#version);
    this.#entries.set(keyOf(resource, namespace, name), { resource, object });
    this.#notify({ resource, object, deleted: false });
    return object;
  }

  remove(resource: Resource<KubeObject>, namespace: string, name: string): boolean {
    const object = this.get(resource, namespace, name);
    if (!object) return false;
    this.#entries.delete(keyOf(resource, namespace, name));
    this.#notify({ resource, object, deleted: true });
    return true;
  }

  /** Removes each object whose owners are all gone. An owner in another namespace counts as gone. */
  collectGarbage(): void {
    const entries = [...this.#entries.values()];
    const namespaceByUid = new Map(entries.map(({ object }) => [object.metadata.uid, object.metadata.namespace]));
    const orphans = entries.filter(({ object: { metadata } }) => {
      const owners = metadata.ownerReferences.map(({ uid }) => namespaceByUid.get(uid));
      return owners.length > 0 && !owners.some((namespace) => namespace === "" || namespace === metadata.namespace);
    });
    for (const { resource, object } of orphans) this.remove(resource, object.metadata.namespace, object.metadata.name);
    if (orphans.length > 0) this.collectGarbage();
  }

  /** Calls `listener` synchronously during each write. Returns a function that unsubscribes. */
  subscribe(listener: (change: StoreChange) => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  #notify(change: StoreChange): void {
    for (const listener of this.#listeners) listener(change);
  }
}

export function storeKeyPrefix({ apiVersion, plural }: Resource<KubeObject>): string {
  return `${apiVersion}/${plural}/`;
}

function keyOf(resource: Resource<KubeObject>, namespace: string, name: string): string {
  return `${storeKeyPrefix(resource)}${namespace}/${name}`;
}

function newIdentity(): { uid: string; creationTimestamp: string; resourceVersion: string } {
  return { uid: randomUUID(), creationTimestamp: new Date().toISOString().replace(/\.\d+/, ""), resourceVersion: "" };
}
