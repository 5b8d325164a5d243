// Decides which namespace an agent runs in, and validates the namespaces that it serves.
import { SHARED_AGENT_NAMESPACE } from "../../kube/agent-constants.ts";
import { usageError } from "../../util/errors.ts";
import type { AgentScope } from "../agent-settings.ts";

const NAMESPACE_NAME = /^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$/;

/**
 * Chooses the namespace to install an agent in. Anyone who may port-forward to the agent can use it in every namespace
 * that it serves, so an agent that serves several gets a namespace of its own.
 */
export function chooseAgentNamespace(options: {
  agentNamespace?: string | undefined;
  namespace: string;
  namespaces?: AgentScope | undefined;
}): string {
  const { agentNamespace, namespace, namespaces = [] } = options;
  const wide = namespaces === "all" || new Set(namespaces).size > 1;
  return agentNamespace ?? (wide ? SHARED_AGENT_NAMESPACE : (namespaces[0] ?? namespace));
}

/**
 * Validates the names and sorts them, so that the same scope always gives the same objects. An empty scope means
 * `home`.
 */
export function normalizeScope(home: string, scope: AgentScope = []): AgentScope {
  const wrong = [home, ...(scope === "all" ? [] : scope)].find((name) => !NAMESPACE_NAME.test(name));
  if (wrong !== undefined) {
    throw usageError(
      `${JSON.stringify(wrong)} is not the name of a namespace.`,
      "A name has up to 63 lower-case letters, digits and hyphens.",
    );
  }
  if (scope === "all") return scope;
  return scope.length > 0 ? [...new Set(scope)].sort() : [home];
}
