import { hasPodEnded, PODS, type Pod } from "../../shared/kube/objects.ts";
import { describeScope, type Grant } from "../../shared/protocol/gateway/grant.ts";
import { isAgentEndpoint, roleOf } from "../../shared/resources/intercept/managed-objects.ts";
import { UserError } from "../../shared/util/errors.ts";
import type { ClusterCache } from "../cluster-cache.ts";
import type { AgentContext } from "../context.ts";

/**
 * Keeps those of the addresses behind `host` that may be dialled, and rejects if that is none. It also judges a name
 * that has no address, since to say so of another namespace's would tell which Services that has.
 */
export type AddressFilter = (host: string, addresses: string[], port: number) => Promise<string[]>;

/** Also the least time between two lists of a namespace's pods, however many addresses a laptop tries. */
const REMEMBER_PODS_MS = 1000;

/**
 * Where a grant for some namespaces may dial. A name proves nothing, since any name can lead to any address. So the
 * address must be one that the agent sees in those namespaces: a Service's, an endpoint's or a pod's.
 */
export class GrantAddressFilter {
  readonly #setting: AgentContext;
  readonly #view: ClusterCache;
  readonly #pods = new Map<string, Promise<Pod[]>>();

  constructor(setting: AgentContext, view: ClusterCache) {
    this.#setting = setting;
    this.#view = view;
  }

  /** Nothing, where there is no limit. */
  filterFor(grant: Grant | undefined): AddressFilter | undefined {
    if (!grant || grant.namespaces === "all") return undefined;
    const { owner, namespaces } = grant;
    return async (host, addresses, port) => {
      const seen = namespaces.filter((namespace) => this.#view.covers(namespace));
      if (addresses.length === 0 && this.#isNamedIn(seen, host)) return [];
      if (seen.some((namespace) => this.#isOutsideAlias(namespace, host))) {
        const outside = this.#withoutInsiders(addresses);
        if (outside.length > 0) return outside;
      }
      const among = (own: string[]): string[] => addresses.filter((address) => own.includes(address));
      const served = among(seen.flatMap((namespace) => this.#serviceAddresses(namespace, port)));
      if (served.length > 0) return served;
      const pods = among((await Promise.all(seen.map((namespace) => this.#podAddresses(namespace)))).flat());
      if (pods.length > 0) return pods;
      const where = describeScope(namespaces, "namespace");
      throw new UserError(`the ${owner} reaches only the pods and Service ports of ${where}.`, { code: "forbidden" });
    };
  }

  /** Only on their own ports: behind either kind of address may be a node, or the agent with other Services' ports. */
  #serviceAddresses(namespace: string, port: number): string[] {
    const hasPort = (ports: { port?: number | null | undefined }[]): boolean =>
      ports.some((each) => each.port === port);
    const services = this.#view.services(namespace).filter(({ spec }) => hasPort(spec.ports));
    const slices = this.#view.slices(namespace).filter(({ ports }) => hasPort(ports));
    return [
      ...services.flatMap(({ spec }) => spec.clusterIP ?? []),
      ...slices.flatMap(({ endpoints }) => endpoints.flatMap((each) => (isAgentEndpoint(each) ? [] : each.addresses))),
    ];
  }

  /** An ExternalName Service is how a namespace declares what it uses outside the cluster, such as a database. */
  #isOutsideAlias(namespace: string, host: string): boolean {
    const { clusterDomain } = this.#setting;
    const [name = ""] = host.split(".");
    if (host.replace(/\.$/, "") !== `${name}.${namespace}.svc.${clusterDomain}`) return false;
    const spec = this.#view.service(namespace, name)?.spec;
    if (spec?.type !== "ExternalName" || typeof spec.externalName !== "string") return false;
    return !spec.externalName.replace(/\.$/, "").endsWith(`.${clusterDomain}`);
  }

  /** A public name can stand for a private address too. Only those that the agent sees can be told from the outside. */
  #withoutInsiders(addresses: string[]): string[] {
    const inside = new Set([
      this.#setting.pod.address,
      ...this.#view.allServices().map(({ spec }) => spec.clusterIP),
      ...this.#view.allSlices().flatMap(({ endpoints }) => endpoints.flatMap((each) => each.addresses)),
    ]);
    return addresses.filter((address) => !inside.has(address));
  }

  #isNamedIn(namespaces: string[], host: string): boolean {
    const name = host.replace(/\.$/, "");
    const endings = ["", ".svc", `.svc.${this.#setting.clusterDomain}`];
    return !name.includes(".") || namespaces.some((each) => endings.some((end) => name.endsWith(`.${each}${end}`)));
  }

  async #podAddresses(namespace: string): Promise<string[]> {
    let pods = this.#pods.get(namespace);
    if (!pods) {
      pods = this.#setting.cluster.list(PODS, { namespace });
      this.#pods.set(namespace, pods);
      const forget = (): unknown => setTimeout(() => this.#pods.delete(namespace), REMEMBER_PODS_MS).unref();
      pods.then(forget, forget);
    }
    return (await pods).filter(ownsItsAddress).flatMap(({ status }) => status.podIP ?? []);
  }
}

/** A pod that has ended keeps its address in its status, while another pod may have it by now. */
function ownsItsAddress(pod: Pod): boolean {
  return !pod.spec.hostNetwork && !roleOf(pod) && !hasPodEnded(pod);
}
