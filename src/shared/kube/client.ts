import type { Duplex, Readable } from "node:stream";
import * as v from "valibot";
import type { WebSocket } from "ws";
import { notKubernetes } from "./api-errors.ts";
import { type Access, type Cluster, FIELD_MANAGER, hasStatus, type Scope, type Store } from "./cluster.ts";
import { DEADLINES, type Deadlines } from "./connections.ts";
import { Credentials } from "./credentials.ts";
import type { PluginTerminal } from "./exec-plugin.ts";
import { formatQuery } from "./labels.ts";
import type { KubeObject, Resource } from "./objects.ts";
import { accessTo, pathOf, type Query, withQuery } from "./paths.ts";
import type { Credential, KubeTarget } from "./target.ts";
import { type Call, Transport } from "./transport.ts";
import { openBare, openWebSocket } from "./upgrades.ts";
import { type Listing, WATCH_TIMING, Watch, type WatchSource, type WatchTiming } from "./watch.ts";

interface ClientOptions extends PluginTerminal {
  /** From another client's `exportCredential`; used until it expires or is refused. */
  credential?: Credential | undefined;
  timing?: Partial<Deadlines & WatchTiming>;
}

export interface ListScope extends Scope {
  /** Such as `status.podIP`. */
  fields?: Record<string, string>;
}

interface RequestOptions extends Call {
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
  readonly #timing: Deadlines & WatchTiming;
  readonly #credentials: Credentials;
  readonly #transport: Transport;
  readonly #watches = new Set<Pick<Watch<KubeObject>, "restart" | "stop">>();

  constructor(target: KubeTarget, options: ClientOptions = {}) {
    this.target = target;
    this.#timing = { ...DEADLINES, ...WATCH_TIMING, ...options.timing };
    this.#credentials = new Credentials(target.user ?? {}, options, options.credential);
    this.#transport = new Transport(target, this.#credentials, this.#timing);
  }

  async get<T extends KubeObject>(resource: Resource<T>, namespace: string, name: string): Promise<T | undefined> {
    const access = accessTo("get", resource, namespace, name);
    const answer = await unlessMissing(this.request("GET", pathOf(resource, namespace, name), { access }));
    return answer === undefined ? undefined : this.#parse(resource.schema, answer);
  }

  async list<T extends KubeObject>(resource: Resource<T>, scope: ListScope): Promise<T[]> {
    return (await this.#listPages(resource, scope)).items;
  }

  async create<T extends KubeObject>(resource: Resource<T>, namespace: string, object: object): Promise<T> {
    const path = withQuery(pathOf(resource, namespace), { fieldManager: FIELD_MANAGER });
    const body = { apiVersion: resource.apiVersion, kind: resource.kind, ...object };
    const access = accessTo("create", resource, namespace);
    return this.#parse(resource.schema, await this.request("POST", path, { body, access }));
  }

  async patch<T extends KubeObject>(resource: Resource<T>, namespace: string, name: string, patch: object): Promise<T> {
    const path = withQuery(pathOf(resource, namespace, name), { fieldManager: FIELD_MANAGER });
    const access = accessTo("patch", resource, namespace, name);
    const contentType = "application/merge-patch+json";
    return this.#parse(resource.schema, await this.request("PATCH", path, { body: patch, contentType, access }));
  }

  async delete(resource: Resource<KubeObject>, namespace: string, name: string): Promise<boolean> {
    // Some kinds, such as Jobs, would otherwise leave their pods behind.
    const path = withQuery(pathOf(resource, namespace, name), { propagationPolicy: "Background" });
    const access = accessTo("delete", resource, namespace, name);
    return (await unlessMissing(this.request("DELETE", path, { access }))) !== undefined;
  }

  async watch<T extends KubeObject>(
    resource: Resource<T>,
    scope: Scope,
    onChange: (object: T) => void,
    signal: AbortSignal,
  ): Promise<Store<T>> {
    const access = accessTo("watch", resource, scope.namespace);
    const source: WatchSource<T> = {
      list: (round) => this.#listPages(resource, scope, round),
      events: (query, round) => this.stream(collection(resource, scope, query), round, access),
      parse: (object) => this.#parse(resource.schema, object),
    };
    const watch = new Watch(source, onChange, this.#timing);
    this.#watches.add(watch);
    await watch.start(signal, () => this.#watches.delete(watch));
    return watch;
  }

  async can({ resource: path, ...access }: Access): Promise<boolean> {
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
      throw notKubernetes(this.target, "its answer is not JSON");
    }
  }

  /** The body of a GET that may go on, and stay silent, for ever: a log or a watch. */
  stream(path: string, signal?: AbortSignal, access?: Access): Promise<Readable> {
    return this.#transport.send({ method: "GET", path, repeatable: true, signal, access });
  }

  /** Resolves to an open WebSocket on a connection of its own. It is paused: listen to it, then `resume` it. */
  webSocket(path: string, protocol: string, call: Call = {}): Promise<WebSocket> {
    return this.#transport.upgrade(path, call, (upgrade) => openWebSocket(upgrade, protocol));
  }

  /** Resolves to a connection of its own, switched to the protocol that `headers` name. */
  upgrade(path: string, headers: Record<string, string>, call: Call): Promise<Duplex> {
    return this.#transport.upgrade(path, call, (upgrade) => openBare(upgrade, headers));
  }

  /** Runs the credential plugin if need be. Without a plugin there is nothing to hand over. */
  async exportCredential(): Promise<Credential | undefined> {
    return this.target.user?.exec && this.#credentials.get();
  }

  /** For a caller who knows that the link has changed: drops idle connections, and has each watch list again now. */
  resync(): void {
    this.#transport.dropIdle();
    for (const watch of this.#watches) watch.restart();
  }

  /** Ends every request, watch, WebSocket and plugin. */
  close(): void {
    for (const watch of this.#watches) watch.stop();
    this.#transport.close();
    this.#credentials.close();
  }

  async #listPages<T>(resource: Resource<T>, scope: Scope, signal?: AbortSignal): Promise<Listing<T>> {
    const access = accessTo("list", resource, scope.namespace);
    const items: T[] = [];
    for (let next: string | undefined; ; ) {
      const path = collection(resource, scope, { limit: String(PAGE_SIZE), continue: next });
      const page = this.#parse(Page, await this.request("GET", path, { signal, access }));
      for (const item of page.items) items.push(this.#parse(resource.schema, item));
      next = page.metadata.continue;
      if (!next) return { items, resourceVersion: page.metadata.resourceVersion };
    }
  }

  #parse<T>(schema: v.GenericSchema<unknown, T>, value: unknown): T {
    const parsed = v.safeParse(schema, value);
    if (parsed.success) return parsed.output;
    throw notKubernetes(this.target, `${v.getDotPath(parsed.issues[0]) ?? "the answer"} is not as expected`);
  }
}

function collection(
  resource: Resource<unknown>,
  { namespace, labels = {}, fields = {} }: ListScope,
  query: Query,
): string {
  const selectors = {
    labelSelector: formatQuery(labels) || undefined,
    fieldSelector: formatQuery(fields) || undefined,
  };
  return withQuery(pathOf(resource, namespace), { ...selectors, ...query });
}

function unlessMissing(answer: Promise<unknown>): Promise<unknown> {
  return answer.catch((error: unknown) => (hasStatus(error, 404) ? undefined : Promise.reject(error)));
}
