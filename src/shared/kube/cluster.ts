import { UserError, type UserErrorOptions } from "../util/errors.ts";
import type { KubeObject, Resource } from "./objects.ts";

/** Each label must have the value, one of the values, or (`true`) any value. */
export type LabelQuery = Record<string, string | string[] | true>;

export interface ListFilter {
  /** Left out: all namespaces. */
  namespace?: string | undefined;
  labels?: LabelQuery;
}

/** The objects of a watch, as last heard of. */
export interface WatchCache<T> {
  items(): T[];
  get(namespace: string, name: string): T | undefined;
  /** Why the objects may be stale, while the watch is failing. */
  readonly problem: string | undefined;
}

export interface ResourceAccess {
  verb: string;
  group: string;
  /** May name a subresource: `pods/portforward`. */
  resource: string;
  namespace?: string | undefined;
  name?: string;
}

/** The name under which our writes appear in `managedFields`. */
export const FIELD_MANAGER = "devtunnel";

/**
 * All that we ask of Kubernetes' objects. The API client and the demo's in-memory cluster implement it.
 * `namespace` is "" for an object that has none. A refusal rejects with a KubeError.
 */
export interface Cluster {
  get<T extends KubeObject>(resource: Resource<T>, namespace: string, name: string): Promise<T | undefined>;
  list<T extends KubeObject>(resource: Resource<T>, scope: ListFilter): Promise<T[]>;
  /** `object` needs no `apiVersion` or `kind`. Status 409 if the name is taken. */
  create<T extends KubeObject>(resource: Resource<T>, namespace: string, object: object): Promise<T>;
  /** A JSON merge patch. With `metadata.resourceVersion` in it, status 409 if the object has changed since. */
  patch<T extends KubeObject>(resource: Resource<T>, namespace: string, name: string, patch: object): Promise<T>;
  /** Resolves to false if there was no such object. */
  delete(resource: Resource<KubeObject>, namespace: string, name: string): Promise<boolean>;
  /**
   * Resolves after the first list, or rejects if that fails. From then on it mends itself until `signal` aborts, and
   * calls `onChange` for each object that was added, changed or deleted, after the store shows it.
   */
  watch<T extends KubeObject>(
    resource: Resource<T>,
    scope: ListFilter,
    onChange: (object: T) => void,
    signal: AbortSignal,
  ): Promise<WatchCache<T>>;
  /** Whether our own credentials have this right. */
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

/** For a read that we can do without. */
export async function unlessForbidden<T>(read: Promise<T>): Promise<T | undefined> {
  try {
    return await read;
  } catch (error) {
    if (hasStatus(error, 403)) return undefined;
    throw error;
  }
}
