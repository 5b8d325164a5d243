import { type Scope, scopeIncludes } from "../../shared/protocol/gateway/grant.ts";
import { groupSelects, type RouteGroupRecord } from "../../shared/protocol/sandbox/route-group.ts";
import type { AgentRoute } from "../intercept/routes.ts";
import { desiredState, type OwnerService, type SandboxOwnerService } from "./records.ts";

export interface GroupKeyAssignment {
  /** The keys of the groups that each route answers for. */
  aliases: Map<AgentRoute, string[]>;
  /** By a group's key: a route that lost a port to that of another sandbox in the group. */
  clashes: Map<string, { winner: AgentRoute; loser: AgentRoute }>;
}

/** The anchors of the sandboxes or groups that have none outside `scope`. */
export function entirelyInScope<T extends { name: string }>(
  scope: Scope,
  anchors: OwnerService<T>[],
): OwnerService<T>[] {
  const outside = namesOutsideScope(scope, anchors);
  return anchors.filter(({ record }) => !outside.has(record.name));
}

export function namesOutsideScope<T extends { name: string }>(scope: Scope, anchors: OwnerService<T>[]): Set<string> {
  return new Set(anchors.flatMap(({ namespace, record }) => (scopeIncludes(scope, namespace) ? [] : record.name)));
}

export function membersOf({ spec, reach }: RouteGroupRecord, anchors: SandboxOwnerService[]): SandboxOwnerService[] {
  return entirelyInScope(reach, anchors).filter((anchor) => {
    const applied = desiredState(anchor);
    return applied && groupSelects(spec.match, applied.spec.labels);
  });
}

/**
 * Where two of a group's sandboxes have the same Service port, the older one answers, unless its workload is only
 * virtual. `anchors` come oldest first.
 */
export function assignGroupKeys(
  groups: RouteGroupRecord[],
  anchors: SandboxOwnerService[],
  routes: readonly AgentRoute[],
): GroupKeyAssignment {
  const keys: GroupKeyAssignment = { aliases: new Map(), clashes: new Map() };
  const isVirtual = ({ spec }: AgentRoute): number => Number(spec.target.type === "virtual");
  for (const group of groups) {
    const { routingKey } = group;
    const taken = new Map<string, AgentRoute>();
    const candidates = membersOf(group, anchors).flatMap(({ namespace, record }) =>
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
