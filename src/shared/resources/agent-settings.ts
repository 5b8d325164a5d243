// The settings of an install that the agent reads as well: the namespaces that it serves, its images, and its URL for preview
// links. They are kept out of install/, which the agent's bundle must not import.
import type { Exposure } from "../gateway/pod-settings.ts";
import { hostAndPort } from "../net/host-and-port.ts";
import { GATEWAY_SERVICE_PORT } from "../protocol/gateway/api.ts";

export const DEFAULT_IMAGE = "node:22-alpine";
/** The base of kube-proxy's image, which has nft. It loads the rules that redirect a pod's connections to its router. */
export const DEFAULT_NFT_IMAGE = "registry.k8s.io/build-image/distroless-iptables:v0.9.6";
/** These variables of the agent's container name the two images that it attaches to pods. */
export const ROUTER_IMAGE_VARIABLE = "DEVTUNNEL_ROUTER_IMAGE";
export const NFT_IMAGE_VARIABLE = "DEVTUNNEL_NFT_IMAGE";

/** The namespaces that an agent serves. */
export type AgentScope = string[] | "all";

/** Writes a scope as the agent's DEVTUNNEL_NAMESPACES variable holds it. `parseScope` reads it back. */
export function formatScope(scope: AgentScope): string {
  return scope === "all" ? "*" : scope.join(",");
}

export function parseScope(text: string): AgentScope {
  return text === "*" ? "all" : text.split(",").flatMap((name) => name.trim() || []);
}

/**
 * Builds the URL at which laptops dial an exposed agent or relay. `assigned` holds the host or node port that the
 * cluster chose. A part that is not known yet appears as HOST or PORT.
 */
export function exposedUrl(
  { name, namespace }: { name: string; namespace: string },
  exposure: Exposure,
  assigned: { host?: string | undefined; nodePort?: number | undefined } = {},
): string {
  const { kind, tlsSecret, pathPrefix = "" } = exposure;
  const host = exposure.host ?? assigned.host ?? "HOST";
  const authority = {
    clusterIP: `${name}.${namespace}.svc:${GATEWAY_SERVICE_PORT}`,
    nodePort: hostAndPort(host, exposure.nodePort ?? assigned.nodePort ?? "PORT"),
    ingress: host,
    route: host,
    secureRoute: host,
  }[kind];
  return `${tlsSecret || kind === "secureRoute" ? "wss" : "ws"}://${authority}${pathPrefix}`;
}
