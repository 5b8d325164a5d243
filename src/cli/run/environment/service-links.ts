// Reproduces the variables that the kubelet sets for each Service, such as PRODUCTS_SERVICE_HOST.
import { type Cluster, unlessForbidden } from "../../../shared/kube/cluster.ts";
import { isHeadless, SERVICES, type Service, type ServicePort } from "../../../shared/kube/objects.ts";
import { hostAndPort } from "../../../shared/net/host-and-port.ts";
import { Unavailable } from "./config-sources.ts";
import type { PodModel } from "./pod-spec.ts";

/**
 * What the variables hold as a Service's host. A pod gets cluster IP addresses, but a laptop reaches Services by name.
 */
export type ServiceLinkStyle = "names" | "addresses" | "none";

interface LinkedService {
  name: string;
  host: string;
  ports: ServicePort[];
}

/**
 * The `kubernetes` Service as it usually is. It is used when the real one is not needed, or the user may not read it.
 */
const API_SERVER: LinkedService = {
  name: "kubernetes",
  host: "kubernetes.default.svc",
  ports: [{ name: "https", port: 443, protocol: "TCP" }],
};

export async function serviceLinks(
  cluster: Cluster,
  { metadata: { namespace }, spec }: PodModel,
  style: ServiceLinkStyle,
): Promise<Map<string, Buffer> | Unavailable> {
  const linked = ({ metadata, spec: { clusterIP = "", ports } }: Service): LinkedService => ({
    name: metadata.name,
    host: style === "addresses" ? clusterIP : `${metadata.name}.${metadata.namespace}.svc`,
    ports,
  });
  const [own, api] = await Promise.all([
    spec.enableServiceLinks ? unlessForbidden(cluster.list(SERVICES, { namespace })) : [],
    style === "addresses" ? unlessForbidden(cluster.get(SERVICES, "default", "kubernetes")) : undefined,
  ]);
  if (!own) return new Unavailable('you may not "list" services');
  const withAddress = own.filter((service) => service.spec.clusterIP && !isHeadless(service));
  const variables = [api ? linked(api) : API_SERVER, ...withAddress.map(linked)].flatMap(variablesFor);
  return new Map(variables.map(([name, value]) => [name.replaceAll("-", "_").toUpperCase(), Buffer.from(`${value}`)]));
}

function variablesFor({ name, host, ports }: LinkedService): [string, string | number][] {
  const [first] = ports;
  if (!first) return [];
  const url = ({ protocol, port }: ServicePort): string => `${protocol.toLowerCase()}://${hostAndPort(host, port)}`;
  const ofPort = (each: ServicePort): [string, string | number][] => {
    const prefix = `${name}_PORT_${each.port}_${each.protocol}`;
    return [
      ...(each.name ? [[`${name}_SERVICE_PORT_${each.name}`, each.port] satisfies [string, number]] : []),
      [prefix, url(each)],
      [`${prefix}_PROTO`, each.protocol.toLowerCase()],
      [`${prefix}_PORT`, each.port],
      [`${prefix}_ADDR`, host],
    ];
  };
  return [
    [`${name}_SERVICE_HOST`, host],
    [`${name}_SERVICE_PORT`, first.port],
    [`${name}_PORT`, url(first)],
    ...ports.flatMap(ofPort),
  ];
}
