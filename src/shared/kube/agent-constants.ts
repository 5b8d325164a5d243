// The names, labels and ports of the agent's Kubernetes objects, on which the installer, the daemon and the agent must
// agree.

/** The name of each of the agent's objects. It is also the value of each SELECTABLE_KEYS label on the agent's pod. */
export const AGENT_NAME = "devtunnel-agent";

/** The namespace of an agent that serves several namespaces. */
export const SHARED_AGENT_NAMESPACE = "devtunnel";

/**
 * Marks each object that devtunnel creates. Its value is `agent`, or for the objects of a diverted Service `origin`,
 * `fallback` or `detour`.
 */
export const ROLE_LABEL = "devtunnel/role";

/**
 * A label on the stored record of a sandbox, route group or preview link. Its value is the namespace of the agent that
 * manages the record. Other agents leave the record alone.
 */
export const OWNING_AGENT_LABEL = "devtunnel/keeper";

/**
 * The label keys that Service selectors commonly use. The agent's pod has each of them, with the value AGENT_NAME, so
 * that a Service can be diverted by changing only the values in its selector.
 */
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
