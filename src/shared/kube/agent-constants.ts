// The names, labels and ports of the agent's Kubernetes objects, on which the installer, the daemon and the agent must
// agree.

/** The name of each of the agent's objects, and the value of each of its pod's selectable labels. */
export const AGENT_NAME = "devtunnel-agent";

/** The namespace of an agent that serves several namespaces. */
export const SHARED_AGENT_NAMESPACE = "devtunnel";

/**
 * Marks each object that devtunnel creates. Its value is `agent`, or for the objects of a diverted Service `origin`,
 * `fallback` or `detour`.
 */
export const ROLE_LABEL = "devtunnel/role";

/** Labels the record of a sandbox, route group or link with the namespace of the one agent that acts on it. */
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

/**
 * The agent accepts tunnels on this port, and only on its pod's loopback address. To open one, you need permission to
 * port-forward to that pod.
 */
export const TUNNEL_PORT = 47100;

/** The readiness port. It accepts connections once the agent serves every Service that is diverted to it. */
export const READY_PORT = 47101;

/**
 * Names the Role and RoleBinding that give an agent access to another namespace, or the cluster-wide pair. The agent
 * must be allowed to `get` that binding. It is the owner of the agent's EndpointSlices there, so Kubernetes deletes
 * them when the agent loses its permissions.
 */
export function agentRoleName(agentNamespace: string): string {
  return `${AGENT_NAME}-${agentNamespace}`;
}
