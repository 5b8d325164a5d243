// This folder is devtunnel's Kubernetes client. This file defines Cluster, the interface that most code uses, and
// objects.ts has the schemas of the objects. client/ implements Cluster over HTTPS, config/ reads kubeconfig files, and
// port-forward/ and exec.ts connect to pods. The objects that devtunnel itself creates are built in ../resources.

import { logIgnored } from "../util/debug-log.ts";
import { UserError, type UserErrorOptions } from "../util/errors.ts";
import type { KubeObject, Resource } from "./objects.ts";

/** Each label must have the value, one of the values, or (`true`) any value. */
export type LabelQuery = Record<string, string | string[] | true>;

export interface ListFilter {
  /** If this is omitted, all namespaces are listed. */
  namespace?: string | undefined;
  labels?: LabelQuery;
}

/** The latest known state of a watch's objects. */
export interface WatchCache<T> {
  items(): T[];
  get(namespace: string, name: string): T | undefined;
  /** Why the objects may be stale, while the watch is failing. */
  readonly problem: string | undefined;
}

export interface ResourceAccess {
  verb: string;
  group: string;
  /** This may name a subresource, such as `pods/portforward`. */
  resource: string;
  namespace?: string | undefined;
  name?: string;
}

/** The name under which our writes appear in `managedFields`. */
export const FIELD_MANAGER = "devtunnel";

/**
 * The operations that devtunnel performs on Kubernetes objects. The API client and the demo's in-memory cluster
 * implement them. `namespace` is "" for a cluster-scoped object. A failed request rejects with a KubeError.
 */
export interface Cluster {
  get<T extends KubeObject>(resource: Resource<T>, namespace: string, name: string): Promise<T | undefined>;
  list<T extends KubeObject>(resource: Resource<T>, scope: ListFilter): Promise<T[]>;
  /** `object` needs no `apiVersion` or `kind`. Rejects with status 409 if the name is taken. */
  create<T extends KubeObject>(resource: Resource<T>, namespace: string, object: object): Promise<T>;
  /**
   * Applies a JSON merge patch. If it has `metadata.resourceVersion` and the object has changed, this rejects with
   * status 409.
   */
  patch<T extends KubeObject>(resource: Resource<T>, namespace: string, name: string, patch: object): Promise<T>;
  /** Resolves to false if there was no such object. */
  delete(resource: Resource<KubeObject>, namespace: string, name: string): Promise<boolean>;
  /**
   * Resolves after the first list, or rejects if that fails. From then on it recovers from failures until `signal`
   * aborts. It calls `onChange` for each object that is added, changed or deleted, after updating the cache.
   */
  watch<T extends KubeObject>(
    resource: Resource<T>,
    scope: ListFilter,
    onChange: (object: T) => void,
    signal: AbortSignal,
  ): Promise<WatchCache<T>>;
  /** Whether our own credentials have this permission. */
  can(access: ResourceAccess): Promise<boolean>;
}

/** The API server refused a request (`status` is HTTP's), or could not be reached (`status` is 0). */
export class KubeError extends UserError {
  readonly status: number;

  constructor(status: number, message: string, options: UserErrorOptions = {}) {
    super(message, options);
    this.status = status;
  }
}

export function hasStatus(error: unknown, ...statuses: number[]): boolean {
  return error instanceof KubeError && statuses.includes(error.status);
}

/** Resolves to undefined if the read is forbidden. Use it for a read that we can do without. */
export async function unlessForbidden<T>(read: Promise<T>): Promise<T | undefined> {
  try {
    return await read;
  } catch (error) {
    if (!hasStatus(error, 403)) throw error;
    logIgnored("making an optional read", error);
    return undefined;
  }
}
