import { hasPodEnded, PODS, type Pod } from "../../shared/kube/objects.ts";
import { describeScope, type Grant } from "../../shared/protocol/gateway/grant.ts";
import { isAgentEndpoint, roleOf } from "../../shared/resources/intercept/managed-objects.ts";
import { UserError } from "../../shared/util/errors.ts";
import type { ClusterCache } from "../cluster-cache.ts";
import type { AgentContext } from "../context.ts";

/**
 * Returns those of `host`'s resolved addresses that may be dialled, and rejects if there are none. It must also be
 * called for a name that did not resolve: a "not found" error for a name in another namespace would reveal which
 * Services exist there.
 */
export type AddressFilter = (host: string, addresses: string[], port: number) => Promise<string[]>;

/**
 * How long a namespace's list of pods is cached. This also limits the load on the API server when a laptop tries many
 * addresses.
 */
const REMEMBER_PODS_MS = 1000;

/**
 * Restricts outbound connections for a token that covers only some namespaces. The host name cannot be trusted, because
 * any name can resolve to any address. So the address itself must belong to a Service, an endpoint or a pod in one of
 * those namespaces.
 */
export class GrantAddressFilter {
  readonly #context: AgentContext;
  readonly #cache: ClusterCache;
  readonly #pods = new Map<string, Promise<Pod[]>>();

  constructor(context: AgentContext, cache: ClusterCache) {
    this.#context = context;
    this.#cache = cache;
  }

  /** Returns the filter for a grant, or undefined if the grant does not restrict namespaces. */
  filterFor(grant: Grant | undefined): AddressFilter | undefined {
    if (!grant || grant.namespaces === "all") return undefined;
    const { owner, namespaces } = grant;
    return async (host, addresses, port) => {
      const watched = namespaces.filter((namespace) => this.#cache.covers(namespace));
      if (addresses.length === 0 && this.#isNamedIn(watched, host)) return [];
      if (watched.some((namespace) => this.#isExternalAlias(namespace, host))) {
        const outside = this.#withoutClusterAddresses(addresses);
        if (outside.length > 0) return outside;
      }
      const among = (own: string[]): string[] => addresses.filter((address) => own.includes(address));
      const served = among(watched.flatMap((namespace) => this.#serviceAddresses(namespace, port)));
      if (served.length > 0) return served;
      const pods = among((await Promise.all(watched.map((namespace) => this.#podAddresses(namespace)))).flat());
      if (pods.length > 0) return pods;
      const where = describeScope(namespaces, "namespace");
      throw new UserError(`the ${owner} reaches only the pods and Service ports of ${where}.`, { code: "forbidden" });
    };
  }

  /**
   * Returns the cluster IPs and endpoint addresses of the Services that have this port. Other ports are not allowed,
   * because such an address may lead to a node, or to the agent, which also listens for other Services.
   */
  #serviceAddresses(namespace: string, port: number): string[] {
    const hasPort = (ports: { port?: number | null | undefined }[]): boolean =>
      ports.some((each) => each.port === port);
    const services = this.#cache.services(namespace).filter(({ spec }) => hasPort(spec.ports));
    const slices = this.#cache.slices(namespace).filter(({ ports }) => hasPort(ports));
    return [
      ...services.flatMap(({ spec }) => spec.clusterIP ?? []),
      ...slices.flatMap(({ endpoints }) => endpoints.flatMap((each) => (isAgentEndpoint(each) ? [] : each.addresses))),
    ];
  }

  /**
   * Whether `host` is an ExternalName Service that points outside the cluster. Those are allowed, because they are how
   * a namespace declares an external dependency such as a database.
   */
  #isExternalAlias(namespace: string, host: string): boolean {
    const { clusterDomain } = this.#context;
    const [name = ""] = host.split(".");
    if (host.replace(/\.$/, "") !== `${name}.${namespace}.svc.${clusterDomain}`) return false;
    const spec = this.#cache.service(namespace, name)?.spec;
    if (spec?.type !== "ExternalName" || typeof spec.externalName !== "string") return false;
    return !spec.externalName.replace(/\.$/, "").endsWith(`.${clusterDomain}`);
  }

  /**
   * Drops the addresses that are known to be in the cluster, since an external name can resolve to one of those too.
   * Only the addresses in the agent's cache can be recognised.
   */
  #withoutClusterAddresses(addresses: string[]): string[] {
    const inside = new Set([
      this.#context.pod.address,
      ...this.#cache.allServices().map(({ spec }) => spec.clusterIP),
      ...this.#cache.allSlices().flatMap(({ endpoints }) => endpoints.flatMap((each) => each.addresses)),
    ]);
    return addresses.filter((address) => !inside.has(address));
  }

  /** Whether `host` is a bare name, or a Service name in one of these namespaces. */
  #isNamedIn(namespaces: string[], host: string): boolean {
    const name = host.replace(/\.$/, "");
    const endings = ["", ".svc", `.svc.${this.#context.clusterDomain}`];
    return !name.includes(".") || namespaces.some((each) => endings.some((end) => name.endsWith(`.${each}${end}`)));
  }

  async #podAddresses(namespace: string): Promise<string[]> {
    let pods = this.#pods.get(namespace);
    if (!pods) {
      pods = this.#context.cluster.list(PODS, { namespace });
      this.#pods.set(namespace, pods);
      const forget = (): unknown => setTimeout(() => this.#pods.delete(namespace), REMEMBER_PODS_MS).unref();
      // A failure reaches the caller through the `await` below.
      pods.then(forget, forget);
    }
    return (await pods).filter(ownsItsAddress).flatMap(({ status }) => status.podIP ?? []);
  }
}

/**
 * Whether the pod's IP leads to this pod only, and the pod is not devtunnel's own. A hostNetwork pod has the node's IP.
 * A finished pod still shows its IP, although another pod may have it by now.
 */
function ownsItsAddress(pod: Pod): boolean {
  return !pod.spec.hostNetwork && !roleOf(pod) && !hasPodEnded(pod);
}
