import type { Profile } from "../../shared/protocol/profile.ts";
import { type AgentScope, chooseAgentNamespace } from "../../shared/resources/agent-scope.ts";
import { usageError } from "../../shared/util/errors.ts";
import type { GlobalOptions } from "../command.ts";

export interface ShapeOptions extends GlobalOptions {
  namespaces?: string;
  allNamespaces?: boolean;
  image?: string;
}

interface AgentPlacement {
  namespace: string;
  namespaces: AgentScope | undefined;
  image: string | undefined;
}

/** Where `agent install` and `agent manifest` put the agent, and what it serves. */
export function agentPlacement(options: ShapeOptions, agent: Profile["agent"], namespace: string): AgentPlacement {
  const listed = options.namespaces?.split(",").flatMap((name) => name.trim() || []);
  if (listed?.length === 0) throw usageError("--namespaces names no namespace.", "Write it as --namespaces shop,db.");
  const namespaces = options.allNamespaces ? "all" : listed;
  const home = chooseAgentNamespace({ agentNamespace: agent.namespace, namespace, namespaces });
  return { namespace: home, namespaces, image: options.image ?? agent.image };
}

export function scopeText(scope: AgentScope): string {
  return scope === "all" ? "all namespaces" : scope.join(", ");
}
