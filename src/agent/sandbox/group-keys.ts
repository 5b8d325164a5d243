import { covers, type Scope } from "../../shared/protocol/gateway/grant.ts";
import { type RouteGroupRecord, selects } from "../../shared/protocol/sandbox/route-group.ts";
import type { Route } from "../intercept/routes.ts";
import { type SandboxAnchor, wantedBy } from "./lifetime.ts";
import type { Anchor } from "./records.ts";

export interface GroupKeys {
  /** The keys of the groups that each route answers for. */
  aliases: Map<Route, string[]>;
  /** By a group's key: a route that lost a port to that of another sandbox in the group. */
  clashes: Map<string, { winner: Route; loser: Route }>;
}

/** The anchors of the sandboxes or groups that have none outside `scope`. */
export function whollyWithin<T extends { name: string }>(scope: Scope, anchors: Anchor<T>[]): Anchor<T>[] {
  const outside = namesBeyond(scope, anchors);
  return anchors.filter(({ record }) => !outside.has(record.name));
}

export function namesBeyond<T extends { name: string }>(scope: Scope, anchors: Anchor<T>[]): Set<string> {
  return new Set(anchors.flatMap(({ namespace, record }) => (covers(scope, namespace) ? [] : record.name)));
}

export function membersOf({ spec, reach }: RouteGroupRecord, anchors: SandboxAnchor[]): SandboxAnchor[] {
  return whollyWithin(reach, anchors).filter((anchor) => {
    const applied = wantedBy(anchor);
    return applied && selects(spec.match, applied.spec.labels);
  });
}

/**
 * Where two of a group's sandboxes have the same Service port, the older one answers, unless its workload is only
 * virtual. `anchors` come oldest first.
 */
export function groupKeys(groups: RouteGroupRecord[], anchors: SandboxAnchor[], routes: readonly Route[]): GroupKeys {
  const keys: GroupKeys = { aliases: new Map(), clashes: new Map() };
  const isVirtual = ({ spec }: Route): number => Number(spec.target.type === "virtual");
  for (const group of groups) {
    const { routingKey } = group;
    const taken = new Map<string, Route>();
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
