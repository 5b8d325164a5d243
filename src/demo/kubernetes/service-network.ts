import { isIP } from "node:net";
import { isHeadless, SERVICES } from "../../shared/kube/objects.ts";
import { slicesOf } from "./kube-proxy.ts";
import type { ObjectStore } from "./object-store.ts";

export const CLUSTER_DOMAIN = "cluster.local";

const MAX_ALIASES = 4;

/** The addresses that a pod in `namespace` finds for `host`, by its search path. Only the cluster's names exist. */
export function lookUp(store: ObjectStore, namespace: string, host: string, aliases = 0): string[] {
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
  return lookUp(store, namespace, externalName.replace(/\.?$/, "."), aliases + 1);
}
