// Decides which sandboxes a route group selects, and which of their routes match the group's routing key.
import { type Scope, scopeIncludes } from "../../shared/protocol/gateway/grant.ts";
import { groupSelects, type RouteGroupRecord } from "../../shared/protocol/sandbox/route-group.ts";
import type { AgentRoute } from "../intercept/route.ts";
import { desiredState, type OwnerService, type SandboxOwnerService } from "./records.ts";

export interface GroupKeyAssignment {
  /** For each route, the keys of the route groups that it matches in addition to its own sandbox's key. */
  aliases: Map<AgentRoute, string[]>;
  /**
   * By a route group's key: two of the group's routes that are for the same Service port. Only the winner gets the key.
   */
  clashes: Map<string, { winner: AgentRoute; loser: AgentRoute }>;
}

/** Keeps the owner Services of those sandboxes or route groups that use no namespace outside `scope`. */
export function entirelyInScope<T extends { name: string }>(
  scope: Scope,
  owners: OwnerService<T>[],
): OwnerService<T>[] {
  const outside = namesOutsideScope(scope, owners);
  return owners.filter(({ record }) => !outside.has(record.name));
}

export function namesOutsideScope<T extends { name: string }>(scope: Scope, owners: OwnerService<T>[]): Set<string> {
  return new Set(owners.flatMap(({ namespace, record }) => (scopeIncludes(scope, namespace) ? [] : record.name)));
}

/** Returns the owner Services of the live sandboxes that a route group selects. */
export function membersOf({ spec, reach }: RouteGroupRecord, owners: SandboxOwnerService[]): SandboxOwnerService[] {
  return entirelyInScope(reach, owners).filter((owner) => {
    const applied = desiredState(owner);
    return applied && groupSelects(spec.match, applied.spec.labels);
  });
}

/**
 * Gives each route group's key to the routes of the sandboxes that it selects. If two of them route the same Service
 * port, the older sandbox gets the key, except that a virtual workload yields to any other. `owners` must be sorted
 * oldest first.
 */
export function assignGroupKeys(
  groups: RouteGroupRecord[],
  owners: SandboxOwnerService[],
  routes: readonly AgentRoute[],
): GroupKeyAssignment {
  const keys: GroupKeyAssignment = { aliases: new Map(), clashes: new Map() };
  const isVirtual = ({ spec }: AgentRoute): number => Number(spec.target.type === "virtual");
  for (const group of groups) {
    const { routingKey } = group;
    const taken = new Map<string, AgentRoute>();
    const candidates = membersOf(group, owners).flatMap(({ namespace, record }) =>
      routes.filter(({ spec }) => spec.sandbox === record.name && spec.namespace === namespace),
    );
    for (const route of candidates.sort((a, b) => isVirtual(a) - isVirtual(b))) {
      const port = `${route.spec.service}.${route.spec.namespace}:${route.spec.port}`;
      const winner = taken.get(port);
      if (!winner) {
        taken.set(port, route);
        keys.aliases.set(route, [...(keys.aliases.get(route) ?? []), routingKey]);
      } else if (!isVirtual(route)) keys.clashes.set(routingKey, { winner, loser: route });
    }
  }
  return keys;
}
