import type { Duplex, Readable } from "node:stream";
import * as v from "valibot";
import {
  type Cluster,
  FIELD_MANAGER,
  hasStatus,
  type ListFilter,
  type ResourceAccess,
  type WatchCache,
} from "../cluster.ts";
import type { KubeCredential, KubeTarget } from "../config/target.ts";
import { formatLabelQuery } from "../labels.ts";
import type { KubeObject, Resource } from "../objects.ts";
import { accessTo, type QueryParameters, resourcePath, withQuery } from "../paths.ts";
import { notKubernetesError } from "./api-errors.ts";
import { DEFAULT_TIMEOUTS, type ProxyAgentFactory, type RequestTimeouts } from "./connections.ts";
import { CredentialCache, type PluginRunner } from "./credentials.ts";
import { ApiTransport, type CallOptions } from "./transport.ts";
import { openRawUpgrade } from "./upgrades.ts";
import { type ListResult, ListWatch, WATCH_TIMING, type WatchSource, type WatchTiming } from "./watch.ts";

export interface ApiClientOptions {
  /** A credential from another client's `exportCredential`. It is used until it expires or is rejected. */
  credential?: KubeCredential | undefined;
  timing?: Partial<RequestTimeouts & WatchTiming>;
}

/** The code that only a laptop needs. It is passed in so that it stays out of the agent's and the relay's bundles. */
interface LaptopSupport {
  runPlugin: PluginRunner;
  createProxyAgent: ProxyAgentFactory;
}

export interface ListScope extends ListFilter {
  /** A field selector, with keys such as `status.podIP`. */
  fields?: Record<string, string>;
}

interface RequestOptions extends CallOptions {
  /** The body is sent as JSON. */
  body?: unknown;
  contentType?: string;
}

const PAGE_SIZE = 500;
const ACCESS_REVIEWS = "/apis/authorization.k8s.io/v1/selfsubjectaccessreviews";

const AccessReview = v.object({ status: v.object({ allowed: v.boolean() }) });
const Page = v.object({
  metadata: v.object({ resourceVersion: v.optional(v.string(), ""), continue: v.optional(v.string(), "") }),
  items: v.nullish(v.array(v.unknown()), () => []),
});

/**
 * A client for the Kubernetes API, which opens no connection before its first request. The agent and the relay use it
 * as it is. Code on a laptop uses KubeClient, which adds credential plugins, proxies and connection upgrades.
 */
export class ApiClient implements Cluster {
  readonly target: KubeTarget;
  readonly #timing: RequestTimeouts & WatchTiming;
  protected readonly credentials: CredentialCache;
  protected readonly transport: ApiTransport;
  readonly #watches = new Set<Pick<ListWatch<KubeObject>, "restart" | "stop">>();

  constructor(target: KubeTarget, options: ApiClientOptions = {}, laptop?: LaptopSupport) {
    if (!laptop && (target.proxy || target.user?.exec))
      throw new Error("Use KubeClient for a proxy or a credential plugin.");
    this.target = target;
    this.#timing = { ...DEFAULT_TIMEOUTS, ...WATCH_TIMING, ...options.timing };
    this.credentials = new CredentialCache(target.user ?? {}, laptop?.runPlugin, options.credential);
    this.transport = new ApiTransport(target, this.credentials, this.#timing, laptop?.createProxyAgent);
  }

  async get<T extends KubeObject>(resource: Resource<T>, namespace: string, name: string): Promise<T | undefined> {
    const access = accessTo("get", resource, namespace, name);
    const response = await unlessMissing(this.request("GET", resourcePath(resource, namespace, name), { access }));
    return response === undefined ? undefined : this.#parse(resource.schema, response);
  }

  async list<T extends KubeObject>(resource: Resource<T>, scope: ListScope): Promise<T[]> {
    return (await this.#listPages(resource, scope)).items;
  }

  async create<T extends KubeObject>(resource: Resource<T>, namespace: string, object: object): Promise<T> {
    const path = withQuery(resourcePath(resource, namespace), { fieldManager: FIELD_MANAGER });
    const body = { apiVersion: resource.apiVersion, kind: resource.kind, ...object };
    const access = accessTo("create", resource, namespace);
    return this.#parse(resource.schema, await this.request("POST", path, { body, access }));
  }

  async patch<T extends KubeObject>(resource: Resource<T>, namespace: string, name: string, patch: object): Promise<T> {
    const path = withQuery(resourcePath(resource, namespace, name), { fieldManager: FIELD_MANAGER });
    const access = accessTo("patch", resource, namespace, name);
    const contentType = "application/merge-patch+json";
    return this.#parse(resource.schema, await this.request("PATCH", path, { body: patch, contentType, access }));
  }

  async delete(resource: Resource<KubeObject>, namespace: string, name: string): Promise<boolean> {
    // Some kinds, such as Jobs, would otherwise leave their pods behind.
    const path = withQuery(resourcePath(resource, namespace, name), { propagationPolicy: "Background" });
    const access = accessTo("delete", resource, namespace, name);
    return (await unlessMissing(this.request("DELETE", path, { access }))) !== undefined;
  }

  async watch<T extends KubeObject>(
    resource: Resource<T>,
    scope: ListFilter,
    onChange: (object: T) => void,
    signal: AbortSignal,
  ): Promise<WatchCache<T>> {
    const access = accessTo("watch", resource, scope.namespace);
    const source: WatchSource<T> = {
      list: (attemptSignal) => this.#listPages(resource, scope, attemptSignal),
      events: (query, attemptSignal) => this.stream(collectionPath(resource, scope, query), attemptSignal, access),
      parse: (object) => this.#parse(resource.schema, object),
    };
    const watch = new ListWatch(source, onChange, this.#timing);
    this.#watches.add(watch);
    await watch.start(signal, () => this.#watches.delete(watch));
    return watch;
  }

  async can({ resource: path, ...access }: ResourceAccess): Promise<boolean> {
    const [resource, subresource] = path.split("/");
    const body = {
      apiVersion: "authorization.k8s.io/v1",
      kind: "SelfSubjectAccessReview",
      spec: { resourceAttributes: { ...access, resource, subresource } },
    };
    return this.#parse(AccessReview, await this.request("POST", ACCESS_REVIEWS, { body })).status.allowed;
  }

  /** Resolves to the response's JSON. `path` begins with a slash and may have a query. */
  async request(method: string, path: string, options: RequestOptions = {}): Promise<unknown> {
    const { signal, access, contentType = "application/json" } = options;
    const body = options.body === undefined ? undefined : Buffer.from(JSON.stringify(options.body));
    const headers = {
      accept: "application/json",
      "accept-encoding": "gzip",
      ...(body && { "content-type": contentType, "content-length": body.length }),
    };
    const repeatable = method === "GET" || path === ACCESS_REVIEWS;
    const response = await this.transport.send({ method, path, headers, body, repeatable, signal, access });
    const text = await this.transport.read(response, signal);
    try {
      return JSON.parse(text);
    } catch {
      throw notKubernetesError(this.target, "its response is not JSON");
    }
  }

  /** Resolves to the body of a GET that may last, and stay silent, indefinitely, such as a log or a watch. */
  stream(path: string, signal?: AbortSignal, access?: ResourceAccess): Promise<Readable> {
    return this.transport.send({ method: "GET", path, repeatable: true, signal, access });
  }

  /** Resolves to a new connection that has been upgraded to the protocol that `headers` name. */
  upgrade(path: string, headers: Record<string, string>, call: CallOptions): Promise<Duplex> {
    return this.transport.upgrade(path, call, (upgrade) => openRawUpgrade(upgrade, headers));
  }

  /** Drops idle connections and makes every watch list again now. Call it when the network is known to have changed. */
  resync(): void {
    this.transport.closeIdleSockets();
    for (const watch of this.#watches) watch.restart();
  }

  /** Ends every request, watch, WebSocket and plugin. */
  close(): void {
    for (const watch of this.#watches) watch.stop();
    this.transport.close();
    this.credentials.close();
  }

  async #listPages<T>(resource: Resource<T>, scope: ListFilter, signal?: AbortSignal): Promise<ListResult<T>> {
    const access = accessTo("list", resource, scope.namespace);
    const items: T[] = [];
    for (let next: string | undefined; ; ) {
      const path = collectionPath(resource, scope, { limit: String(PAGE_SIZE), continue: next });
      const page = this.#parse(Page, await this.request("GET", path, { signal, access }));
      for (const item of page.items) items.push(this.#parse(resource.schema, item));
      next = page.metadata.continue;
      if (!next) return { items, resourceVersion: page.metadata.resourceVersion };
    }
  }

  #parse<T>(schema: v.GenericSchema<unknown, T>, value: unknown): T {
    const parsed = v.safeParse(schema, value);
    if (parsed.success) return parsed.output;
    throw notKubernetesError(this.target, `${v.getDotPath(parsed.issues[0]) ?? "the response"} is not as expected`);
  }
}

function collectionPath(
  resource: Resource<unknown>,
  { namespace, labels = {}, fields = {} }: ListScope,
  query: QueryParameters,
): string {
  const selectors = {
    labelSelector: formatLabelQuery(labels) || undefined,
    fieldSelector: formatLabelQuery(fields) || undefined,
  };
  return withQuery(resourcePath(resource, namespace), { ...selectors, ...query });
}

function unlessMissing(response: Promise<unknown>): Promise<unknown> {
  return response.catch((error: unknown) => (hasStatus(error, 404) ? undefined : Promise.reject(error)));
}
