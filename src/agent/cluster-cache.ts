import { hasStatus, type WatchCache } from "../shared/kube/cluster.ts";
import {
  ENDPOINT_SLICES,
  type EndpointSlice,
  SERVICE_NAME_LABEL,
  SERVICES,
  type Service,
} from "../shared/kube/objects.ts";
import type { ServiceName } from "../shared/protocol/tunnel/messages.ts";
import { DIVERTED_SERVICE_LABEL, roleOf } from "../shared/resources/intercept/managed-objects.ts";
import { pause } from "../shared/util/async.ts";
import { messageOf, UserError } from "../shared/util/errors.ts";
import { suggest } from "../shared/util/suggest.ts";
import type { AgentContext } from "./context.ts";

interface Stores {
  services: WatchCache<Service>;
  slices: WatchCache<EndpointSlice>;
}

interface CacheListener {
  /** Called when the Service, one of its EndpointSlices or an object that the agent manages for it has changed. */
  changed(namespace: string, service: string): void;
  /** Called for each Service when the watch starts, and again whenever that Service changes. */
  found(service: Service): void;
}

const ALL_NAMESPACES = "";
const RETRY_MS = 1000;

/**
 * A watch-backed cache of the Services and EndpointSlices in the agent's namespaces, like a client-go informer. It may
 * lag behind the API server, even behind the agent's own writes.
 */
export class ClusterCache {
  readonly #context: AgentContext;
  readonly #stores = new Map<string, Stores>();

  constructor(context: AgentContext) {
    this.#context = context;
  }

  /**
   * Starts the watches, and resolves once each namespace is watched. If the agent serves several namespaces and is
   * forbidden to watch one, this resolves without it, and that watch is retried in the background.
   */
  async open(listener: CacheListener, signal: AbortSignal): Promise<void> {
    const { namespaces } = this.#context;
    const scopes = namespaces === "all" ? [ALL_NAMESPACES] : namespaces;
    const settled = (scope: string): Promise<void> =>
      new Promise((resolve) => {
        void this.#watch(scope, listener, scopes.length > 1 ? resolve : () => {}, signal).then(resolve);
      });
    await Promise.all(scopes.map(settled));
  }

  /** Whether this namespace is being watched. */
  covers(namespace: string): boolean {
    return this.#storesFor(namespace) !== undefined;
  }

  service(namespace: string, name: string): Service | undefined {
    return this.#storesFor(namespace)?.services.get(namespace, name);
  }

  services(namespace: string): Service[] {
    return (this.#storesFor(namespace)?.services.items() ?? []).filter(
      ({ metadata }) => metadata.namespace === namespace,
    );
  }

  /** Lists the Services of a namespace, except those that devtunnel made, for "did you mean" hints. */
  serviceNames(namespace: string): string[] {
    return this.services(namespace).flatMap((each) => (roleOf(each) ? [] : each.metadata.name));
  }

  noSuchService({ namespace, service }: ServiceName): UserError {
    const hint = suggest(service, this.serviceNames(namespace));
    return new UserError(`There is no Service "${service}" in the namespace "${namespace}".`, { hint });
  }

  allSlices(): EndpointSlice[] {
    return [...this.#stores.values()].flatMap(({ slices }) => slices.items());
  }

  allServices(): Service[] {
    return [...this.#stores.values()].flatMap(({ services }) => services.items());
  }

  /** Lists the EndpointSlices of one Service, or of the whole namespace if `service` is left out. */
  slices(namespace: string, service?: string): EndpointSlice[] {
    return (this.#storesFor(namespace)?.slices.items() ?? []).filter(
      ({ metadata }) =>
        metadata.namespace === namespace && (service === undefined || metadata.labels[SERVICE_NAME_LABEL] === service),
    );
  }

  #storesFor(namespace: string): Stores | undefined {
    return this.#stores.get(namespace) ?? this.#stores.get(ALL_NAMESPACES);
  }

  /** Watches one namespace, or all of them, and retries until both watches have started. */
  async #watch(scope: string, listener: CacheListener, onRefusal: () => void, signal: AbortSignal): Promise<void> {
    const { cluster, log } = this.#context;
    const namespace = scope || undefined;
    const onSlice = ({ metadata: { namespace, labels } }: EndpointSlice): void =>
      listener.changed(namespace, labels[DIVERTED_SERVICE_LABEL] ?? labels[SERVICE_NAME_LABEL] ?? "");
    const onService = ({ metadata: { namespace, name, labels } }: Service): void => {
      const service = this.service(namespace, name);
      if (service) listener.found(service);
      listener.changed(namespace, labels[DIVERTED_SERVICE_LABEL] ?? name);
    };

    let services: WatchCache<Service> | undefined;
    let slices: WatchCache<EndpointSlice> | undefined;
    for (let reported = ""; !signal.aborted; await pause(RETRY_MS, signal)) {
      try {
        slices ??= await cluster.watch(ENDPOINT_SLICES, { namespace }, onSlice, signal);
        services = await cluster.watch(SERVICES, { namespace }, onService, signal);
        this.#stores.set(scope, { services, slices });
        for (const service of services.items()) listener.found(service);
        return;
      } catch (error) {
        if (messageOf(error) !== reported) log(`Cannot watch ${scope || "the cluster"}: ${messageOf(error)}`);
        reported = messageOf(error);
        if (hasStatus(error, 403)) onRefusal();
      }
    }
  }
}
