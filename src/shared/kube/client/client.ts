import type { Duplex, Readable } from "node:stream";
import * as v from "valibot";
import type { WebSocket } from "ws";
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
import { DEFAULT_TIMEOUTS, type RequestTimeouts } from "./connections.ts";
import { CredentialCache } from "./credentials.ts";
import type { PluginTerminal } from "./exec-plugin.ts";
import { ApiTransport, type CallOptions } from "./transport.ts";
import { openRawUpgrade, openWebSocket } from "./upgrades.ts";
import { type ListResult, ListWatch, WATCH_TIMING, type WatchSource, type WatchTiming } from "./watch.ts";

interface ClientOptions extends PluginTerminal {
  /** From another client's `exportCredential`; used until it expires or is refused. */
  credential?: KubeCredential | undefined;
  timing?: Partial<RequestTimeouts & WatchTiming>;
}

export interface ListScope extends ListFilter {
  /** Such as `status.podIP`. */
  fields?: Record<string, string>;
}

interface RequestOptions extends CallOptions {
  /** Sent as JSON. */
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

/** The Kubernetes API over HTTPS. Nothing is opened before the first request. */
export class KubeClient implements Cluster {
  readonly target: KubeTarget;
  readonly #timing: RequestTimeouts & WatchTiming;
  readonly #credentials: CredentialCache;
  readonly #transport: ApiTransport;
  readonly #watches = new Set<Pick<ListWatch<KubeObject>, "restart" | "stop">>();

  constructor(target: KubeTarget, options: ClientOptions = {}) {
    this.target = target;
    this.#timing = { ...DEFAULT_TIMEOUTS, ...WATCH_TIMING, ...options.timing };
    this.#credentials = new CredentialCache(target.user ?? {}, options, options.credential);
    this.#transport = new ApiTransport(target, this.#credentials, this.#timing);
  }

  async get<T extends KubeObject>(resource: Resource<T>, namespace: string, name: string): Promise<T | undefined> {
    const access = accessTo("get", resource, namespace, name);
    const answer = await unlessMissing(this.request("GET", resourcePath(resource, namespace, name), { access }));
    return answer === undefined ? undefined : this.#parse(resource.schema, answer);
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
      list: (round) => this.#listPages(resource, scope, round),
      events: (query, round) => this.stream(collectionPath(resource, scope, query), round, access),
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

  /** Resolves to the answer's JSON. `path` begins with a slash and may have a query. */
  async request(method: string, path: string, options: RequestOptions = {}): Promise<unknown> {
    const { signal, access, contentType = "application/json" } = options;
    const body = options.body === undefined ? undefined : Buffer.from(JSON.stringify(options.body));
    const headers = {
      accept: "application/json",
      "accept-encoding": "gzip",
      ...(body && { "content-type": contentType, "content-length": body.length }),
    };
    const repeatable = method === "GET" || path === ACCESS_REVIEWS;
    const response = await this.#transport.send({ method, path, headers, body, repeatable, signal, access });
    const text = await this.#transport.read(response, signal);
    try {
      return JSON.parse(text);
    } catch {
      throw notKubernetesError(this.target, "its answer is not JSON");
    }
  }

  /** The body of a GET that may go on, and stay silent, for ever: a log or a watch. */
  stream(path: string, signal?: AbortSignal, access?: ResourceAccess): Promise<Readable> {
    return this.#transport.send({ method: "GET", path, repeatable: true, signal, access });
  }

  /** Resolves to an open WebSocket on a connection of its own. It is paused: listen to it, then `resume` it. */
  webSocket(path: string, protocol: string, call: CallOptions = {}): Promise<WebSocket> {
    return this.#transport.upgrade(path, call, (upgrade) => openWebSocket(upgrade, protocol));
  }

  /** Resolves to a connection of its own, switched to the protocol that `headers` name. */
  upgrade(path: string, headers: Record<string, string>, call: CallOptions): Promise<Duplex> {
    return this.#transport.upgrade(path, call, (upgrade) => openRawUpgrade(upgrade, headers));
  }

  /** Runs the credential plugin if need be. Without a plugin there is nothing to hand over. */
  async exportCredential(): Promise<KubeCredential | undefined> {
    return this.target.user?.exec && this.#credentials.get();
  }

  /** For a caller who knows that the link has changed: drops idle connections, and has each watch list again now. */
  resync(): void {
    this.#transport.closeIdleSockets();
    for (const watch of this.#watches) watch.restart();
  }

  /** Ends every request, watch, WebSocket and plugin. */
  close(): void {
    for (const watch of this.#watches) watch.stop();
    this.#transport.close();
    this.#credentials.close();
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
    throw notKubernetesError(this.target, `${v.getDotPath(parsed.issues[0]) ?? "the answer"} is not as expected`);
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

function unlessMissing(answer: Promise<unknown>): Promise<unknown> {
  return answer.catch((error: unknown) => (hasStatus(error, 404) ? undefined : Promise.reject(error)));
}
