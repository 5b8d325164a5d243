// The settings of an install that the agent reads as well: the namespaces that it serves, and its URL for preview
// links. They are kept out of install/, which the agent's bundle must not import.
import type { Exposure } from "../gateway/pod-settings.ts";
import { hostAndPort } from "../net/host-and-port.ts";
import { GATEWAY_SERVICE_PORT } from "../protocol/gateway/api.ts";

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
