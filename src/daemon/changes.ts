// What a command has added to the connection, in a form that can be undone exactly.
//
// A new route or tap replaces the user's earlier one for the same port and routing key. The earlier one is then only
// suspended: it comes back if the change is undone, and it is removed for good once the change is committed.
import type { LeaveResult } from "../shared/protocol/daemon/api.ts";
import type { ServiceName } from "../shared/protocol/tunnel/messages.ts";
import { callAgent } from "../shared/tunnel/agent-calls.ts";
import { resultWithin } from "../shared/util/async.ts";
import { messageOf } from "../shared/util/errors.ts";
import type { Connection } from "./connection/connection.ts";
import { isSameRoute, type WantedRoute } from "./intercept/intercepts.ts";
import type { DaemonTap } from "./traffic/tap.ts";

/** Neither method rejects. What goes wrong is returned as warnings for the user. */
export interface Change {
  commit(): Promise<string[]>;
  undo(): Promise<LeaveResult>;
}

/** The operations that routes and taps have in common. */
interface Store<T> {
  stateOf(item: T): "active" | "suspended" | "removed";
  suspend(items: T[]): void;
  reinstate(items: T[]): Promise<void>;
}

/** How long an undo waits for the agent to take back what was replaced. The daemon keeps trying afterwards. */
const REINSTATE_TIMEOUT_MS = 5000;

const replacedRoutes = new WeakMap<WantedRoute, WantedRoute[]>();
const replacedTaps = new WeakMap<DaemonTap, DaemonTap[]>();

export function routesAdded(connection: Connection, added: WantedRoute[], replaced: WantedRoute[]): Change {
  for (const route of added) {
    const predecessors = replaced.filter((old) => isSameRoute(route, old));
    replacedRoutes.set(route, predecessors);
  }
  const remove = (routes: WantedRoute[]): Promise<LeaveResult> => connection.leave(routes);
  const discard = async (routes: WantedRoute[]): Promise<string[]> => (await remove(routes)).warnings;
  return replacement(connection.intercepts, replacedRoutes, added, { remove, discard });
}

export function tapAdded({ taps }: Connection, tap: DaemonTap, replaced: DaemonTap[]): Change {
  replacedTaps.set(tap, replaced);
  return replacement(taps, replacedTaps, [tap], {
    remove: async (some) => ({ left: [], warnings: await taps.remove(some) }),
    async discard(some) {
      // A recording may take seconds to write its backlog, and the new tap's command has no need to wait for that.
      void taps.remove(some, `Another ${tap.request.kind} of yours has taken its place.`);
      return [];
    },
  });
}

/**
 * Two commands may overlap, so an item may replace one whose own change is not yet committed. `predecessors` holds that
 * chain, and an undo brings back the nearest item in it that has not been removed meanwhile.
 */
function replacement<T extends object>(
  store: Store<T>,
  predecessors: WeakMap<T, T[]>,
  added: T[],
  { remove, discard }: { remove(items: T[]): Promise<LeaveResult>; discard(items: T[]): Promise<string[]> },
): Change {
  const isSuspended = (item: T): boolean => store.stateOf(item) === "suspended";
  const nearest = (item: T): T[] =>
    (predecessors.get(item) ?? []).flatMap((old) => (isSuspended(old) ? [old] : nearest(old)));
  const ancestors = (item: T): T[] => (predecessors.get(item) ?? []).flatMap((old) => [old, ...ancestors(old)]);

  function discardAncestors(items: T[]): Promise<string[]> {
    const suspended = items.flatMap(ancestors).filter(isSuspended);
    for (const item of items) predecessors.delete(item);
    return discard(suspended);
  }

  return {
    commit: () => discardAncestors(added),
    async undo() {
      const inState = (state: ReturnType<Store<T>["stateOf"]>): T[] =>
        added.filter((item) => store.stateOf(item) === state);
      const [active, suspended, removed] = [inState("active"), inState("suspended"), inState("removed")];
      // The earlier items go back first, so that the Service stays on the agent throughout.
      store.suspend(active);
      await resultWithin(REINSTATE_TIMEOUT_MS, store.reinstate(active.flatMap(nearest)));
      // If the user has removed or replaced an added item by now, they do not want its predecessor back either.
      const [result, other, discarded] = await Promise.all([
        remove(active),
        remove(suspended),
        discardAncestors(removed),
      ]);
      return { left: result.left, warnings: [...result.warnings, ...other.warnings, ...discarded] };
    },
  };
}

/** Makes the changes for `enable`. An undo disables a Service only if no other command has enabled it. */
export class EnableChanges {
  /** How many `enable` commands have succeeded for each Service. */
  readonly #commits = new Map<string, number>();

  /** Call it before the Service is enabled, because it asks the agent what the state was. */
  async prepare({ link }: Connection, { service, namespace }: ServiceName): Promise<Change> {
    const name = `${service}.${namespace}`;
    const commitsBefore = this.#commits.get(name);
    const { diversions } = await callAgent(link, ({ agent }) => agent.call("list", {}));
    const wasEnabled = diversions.some((each) => each.enabled && `${each.service}.${each.namespace}` === name);
    return {
      commit: async () => {
        this.#commits.set(name, (this.#commits.get(name) ?? 0) + 1);
        return [];
      },
      undo: async () => {
        if (wasEnabled || this.#commits.get(name) !== commitsBefore) return { left: [], warnings: [] };
        const warnings = await callAgent(link, ({ agent }) => agent.call("disable", { service, namespace })).then(
          () => [],
          (error: unknown) => [`${name} may still be enabled. ${messageOf(error)}`],
        );
        return { left: [], warnings };
      },
    };
  }
}
