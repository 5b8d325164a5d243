// Watches the Services that the user may list, so that their names can be made to resolve on the laptop.

import { messageOf } from "../util/errors.ts";
import { type Cluster, hasStatus, type ListFilter, type WatchCache } from "./cluster.ts";
import {
  ENDPOINT_SLICES,
  type EndpointSlice,
  isHeadless,
  type KubeObject,
  PODS,
  type Pod,
  type Resource,
  SERVICES,
  type Service,
} from "./objects.ts";
import { type ServiceEntry, serviceEntries } from "./service-entries.ts";

interface DirectoryScope {
  /** The connection's namespace. */
  namespace: string;
  /** The namespaces that the user chose. If this is omitted, all that the user may list are watched. */
  namespaces?: string[] | undefined;
}

export interface ServiceDirectory {
  /** Why the entries may be stale or incomplete. */
  problem(): string | undefined;
}

/**
 * Kubernetes puts this label on the EndpointSlices of headless Services. Selecting by it avoids the churn of the
 * others.
 */
const HEADLESS_SLICES = { "service.kubernetes.io/headless": true } as const;
const COALESCE_MS = 50;
const RETRY_MS = 2000;

/**
 * Calls `onChange` once before resolving, and then whenever the entries change. A missing permission is reported by
 * `problem`. Any other failure to start rejects.
 */
export async function watchServices(
  cluster: Cluster,
  scope: DirectoryScope,
  onChange: (entries: ServiceEntry[]) => void,
  signal: AbortSignal,
): Promise<ServiceDirectory> {
  signal.throwIfAborted();
  const directory = new WatchedDirectory(cluster, onChange);
  const stop = (): void => directory.stop();
  signal.addEventListener("abort", stop, { once: true });
  try {
    await directory.start(scope);
    return directory;
  } catch (error) {
    signal.removeEventListener("abort", stop);
    stop();
    throw error;
  }
}

class WatchedDirectory implements ServiceDirectory {
  readonly #cluster: Cluster;
  readonly #onChange: (entries: ServiceEntry[]) => void;
  readonly #stopped = new AbortController();
  readonly #services: WatchCache<Service>[] = [];
  readonly #slices: WatchCache<EndpointSlice>[] = [];
  readonly #pods: WatchCache<Pod>[] = [];
  /** The namespaces in which the pods of headless Services are already watched, or cannot be for lack of permission. */
  #headlessNamespaces: Set<string> | "all" = new Set();
  readonly #permissionErrors: string[] = [];
  #failure: string | undefined;
  #published: string | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(cluster: Cluster, onChange: (entries: ServiceEntry[]) => void) {
    this.#cluster = cluster;
    this.#onChange = onChange;
  }

  problem(): string | undefined {
    const caches = [...this.#services, ...this.#slices, ...this.#pods];
    return caches.find(({ problem }) => problem)?.problem ?? this.#failure ?? this.#permissionErrors[0];
  }

  async start({ namespace, namespaces = [] }: DirectoryScope): Promise<void> {
    if (namespaces.length > 0) await Promise.all([...new Set(namespaces)].map((name) => this.#watchServicesIn(name)));
    else await this.#watchEverywhere();
    if (this.#services.length === 0 && !namespaces.includes(namespace)) await this.#watchServicesIn(namespace);
    await this.#watchHeadlessBackends();
    this.#publish();
    // A headless Service may have appeared meanwhile.
    this.#schedule(COALESCE_MS);
  }

  stop(): void {
    this.#stopped.abort();
    clearTimeout(this.#timer);
  }

  async #watchEverywhere(): Promise<void> {
    const [, denial] = await Promise.all([
      this.#watch(SERVICES, {}, this.#services),
      this.#watch(ENDPOINT_SLICES, { labels: HEADLESS_SLICES }, this.#slices),
    ]);
    if (!denial) this.#headlessNamespaces = "all";
  }

  async #watchServicesIn(namespace: string): Promise<void> {
    const denial = await this.#watch(SERVICES, { namespace }, this.#services);
    if (denial) this.#permissionErrors.push(denial);
  }

  /** Pods are many and change often, so they are watched only where a headless Service needs them. */
  async #watchHeadlessBackends(): Promise<void> {
    const covered = this.#headlessNamespaces;
    if (covered === "all") return;
    const namespaces = itemsOf(this.#services)
      .filter(isHeadless)
      .map(({ metadata }) => metadata.namespace);
    const cover = async (namespace: string): Promise<void> => {
      covered.add(namespace);
      try {
        const denial =
          (await this.#watch(ENDPOINT_SLICES, { namespace, labels: HEADLESS_SLICES }, this.#slices)) &&
          (await this.#watch(PODS, { namespace }, this.#pods));
        if (denial) this.#permissionErrors.push(`The pods of headless Services have no names. ${denial}`);
      } catch (error) {
        covered.delete(namespace);
        throw error;
      }
    };
    await Promise.all([...new Set(namespaces)].filter((namespace) => !covered.has(namespace)).map(cover));
  }

  /** Starts a watch and adds its cache to `caches`. If that is forbidden, it returns the error's message instead. */
  async #watch<T extends KubeObject>(
    resource: Resource<T>,
    scope: ListFilter,
    caches: WatchCache<T>[],
  ): Promise<string | undefined> {
    try {
      caches.push(await this.#cluster.watch(resource, scope, () => this.#schedule(COALESCE_MS), this.#stopped.signal));
      this.#schedule(COALESCE_MS);
      return undefined;
    } catch (error) {
      if (hasStatus(error, 403)) return messageOf(error);
      throw error;
    }
  }

  #schedule(ms: number): void {
    if (this.#published === undefined || this.#timer || this.#stopped.signal.aborted) return;
    this.#timer = setTimeout(() => {
      this.#timer = undefined;
      this.#publish();
      void this.#watchNewHeadlessBackends();
    }, ms);
  }

  async #watchNewHeadlessBackends(): Promise<void> {
    try {
      await this.#watchHeadlessBackends();
      this.#failure = undefined;
    } catch (error) {
      this.#failure = messageOf(error);
      this.#schedule(RETRY_MS);
    }
  }

  #publish(): void {
    const entries = serviceEntries(itemsOf(this.#services), itemsOf(this.#slices), itemsOf(this.#pods));
    const text = JSON.stringify(entries);
    if (text === this.#published) return;
    this.#published = text;
    this.#onChange(entries);
  }
}

function itemsOf<T>(caches: WatchCache<T>[]): T[] {
  return caches.flatMap((cache) => cache.items());
}
