// What the installer, the daemon and the agent must agree on about the agent's objects.

/** The name of each of the agent's objects, and the value of each of its pod's selectable labels. */
export const AGENT_NAME = "devtunnel-agent";

/** Where an agent that serves several namespaces lives. */
export const SHARED_AGENT_NAMESPACE = "devtunnel";

/** On each object of ours: `agent`, or `origin`, `fallback` or `detour` for those of a diverted Service. */
export const ROLE_LABEL = "devtunnel/role";

/** On the record of a sandbox, group or link: the namespace of the one agent that acts on it. */
export const OWNING_AGENT_LABEL = "devtunnel/keeper";

/** Keys that Services commonly select by. The agent's pod has each of them, with the value AGENT_NAME. */
export const SELECTABLE_KEYS: readonly string[] = [
  "app",
  "app.kubernetes.io/name",
  "app.kubernetes.io/instance",
  "app.kubernetes.io/component",
  "run",
  "name",
  "component",
  "service",
  "k8s-app",
];

/** Takes tunnels, on the pod's loopback only: the right to port-forward is its lock. */
export const TUNNEL_PORT = 47100;

/** Accepts connections once the agent serves every Service that is diverted to it. */
export const READY_PORT = 47101;

/**
 * The name of the Role and binding that let an agent into another namespace, or of the cluster-wide pair. The agent
 * must be allowed to `get` that one binding: it owns the agent's slices there, so they go when the agent's rights do.
 */
export function agentRoleName(agentNamespace: string): string {
  return `${AGENT_NAME}-${agentNamespace}`;
}
