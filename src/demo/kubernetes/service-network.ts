// Stands in for kube-proxy and the cluster's DNS: finds where a Service's address and its names lead.

import { isIP } from "node:net";
import type { SocketAddress } from "../../agent/agent.ts";
import {
  ENDPOINT_SLICES,
  type EndpointSlice,
  isHeadless,
  SERVICE_NAME_LABEL,
  SERVICES,
  type Service,
} from "../../shared/kube/objects.ts";
import type { ObjectStore } from "./object-store.ts";

function slicesOf(store: ObjectStore, { metadata }: Service): EndpointSlice[] {
  return store.list(ENDPOINT_SLICES, {
    namespace: metadata.namespace,
    labels: { [SERVICE_NAME_LABEL]: metadata.name },
  });
}

/**
 * Returns the addresses that a TCP connection to `to` may be sent to. For a cluster IP these are the ready endpoints
 * or, if there are none, the terminating ones that still serve. Any other address is returned unchanged.
 */
export function destinationsOf(store: ObjectStore, to: SocketAddress): SocketAddress[] {
  const service = store.list(SERVICES).find(({ spec }) => spec.clusterIP === to.address);
  if (!service) return [to];
  const servicePort = service.spec.ports.find(({ port, protocol }) => port === to.port && protocol === "TCP");
  if (!servicePort) return [];

  const ready: SocketAddress[] = [];
  const leaving: SocketAddress[] = [];
  for (const slice of slicesOf(store, service)) {
    const port = slice.ports.find(
      ({ name, protocol }) => name === (servicePort.name ?? "") && protocol === "TCP",
    )?.port;
    for (const { addresses, conditions } of slice.endpoints) {
      const [address] = addresses;
      if (!address || !port) continue;
      if (conditions.ready !== false) ready.push({ address, port });
      else if (conditions.serving !== false && conditions.terminating) leaving.push({ address, port });
    }
  }
  return ready.length > 0 ? ready : leaving;
}

export const CLUSTER_DOMAIN = "cluster.local";

const MAX_ALIASES = 4;

/**
 * Resolves `host` with the DNS search path of a pod in `namespace`. Names outside the cluster do not resolve. `aliases`
 * counts the ExternalName Services that have been followed so far.
 */
export function resolveClusterName(store: ObjectStore, namespace: string, host: string, aliases = 0): string[] {
  if (isIP(host)) return [host];
  const name = host.toLowerCase();
  const searchPath = [`.${namespace}.svc.${CLUSTER_DOMAIN}`, `.svc.${CLUSTER_DOMAIN}`, `.${CLUSTER_DOMAIN}`, ""];
  const candidates = name.endsWith(".") ? [name.slice(0, -1)] : searchPath.map((suffix) => name + suffix);
  return candidates.map((full) => recordsOf(store, full, aliases)).find((found) => found.length > 0) ?? [];
}

function recordsOf(store: ObjectStore, fullName: string, aliases: number): string[] {
  const zone = `.svc.${CLUSTER_DOMAIN}`;
  if (!fullName.endsWith(zone)) return [];
  const [namespace = "", name = "", hostname, ...more] = fullName.slice(0, -zone.length).split(".").reverse();
  const service = store.get(SERVICES, namespace, name);
  if (!service || more.length > 0) return [];
  if (isHeadless(service)) {
    return slicesOf(store, service)
      .flatMap((slice) => slice.endpoints)
      .filter((endpoint) => endpoint.conditions.ready !== false && (!hostname || endpoint.hostname === hostname))
      .flatMap((endpoint) => endpoint.addresses);
  }
  if (hostname) return [];
  const { clusterIP, externalName } = service.spec;
  if (clusterIP) return [clusterIP];
  if (typeof externalName !== "string" || aliases === MAX_ALIASES) return [];
  return resolveClusterName(store, namespace, externalName.replace(/\.?$/, "."), aliases + 1);
}
