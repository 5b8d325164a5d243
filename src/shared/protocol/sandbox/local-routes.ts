// The files in the state folder that hold the local address of each sandbox route that this laptop serves. `sandbox
// apply` writes them, and the daemon reads one whenever the agent opens a stream for that route. So these routes
// survive a disconnect, and the daemon does not have to declare them to the agent.
import { mkdirSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import * as v from "valibot";
import { logIgnored } from "../../util/debug-log.ts";
import { codeOf } from "../../util/errors.ts";
import { readStored, writeStored } from "../../util/files/stored.ts";
import { type ConnectionSummary, LocalAddress } from "../daemon/api.ts";

/**
 * A sandbox with `local` workloads on this laptop. The stored field `keeper` holds the `owningAgentId` of its agent.
 */
const ServedSandbox = v.object({ name: v.string(), routingKey: v.string(), keeper: v.string() });
export type ServedSandbox = v.InferOutput<typeof ServedSandbox>;

const LocalRoute = v.object({ version: v.literal(1), ...ServedSandbox.entries, to: LocalAddress });

const ID = /^[\da-f]{16}$/;

/** Identifies the agent of a connection, in a way that stays the same when the agent's pod is replaced. */
export function owningAgentId({ profile, server, agent }: ConnectionSummary): string {
  return JSON.stringify([profile, server, agent?.namespace]);
}

export function servedSandboxes(stateDir: string): ServedSandbox[] {
  return [...new Map(storedRoutes(stateDir).map((route) => [route.routingKey, route])).values()];
}

export function localAddresses(stateDir: string, routingKey: string): LocalAddress[] {
  return storedRoutes(stateDir).flatMap((route) => (route.routingKey === routingKey ? route.to : []));
}

export function localRouteAddress(stateDir: string, id: string): LocalAddress | undefined {
  return ID.test(id) ? readStored(join(routesFolder(stateDir), id), LocalRoute)?.to : undefined;
}

/** Stores the routes, by id. Returns a function that removes those of them that did not exist before. */
export function addLocalRoutes(
  stateDir: string,
  sandbox: ServedSandbox,
  routes: ReadonlyMap<string, LocalAddress>,
): () => void {
  const known = storedIds(stateDir);
  if (routes.size > 0) mkdirSync(routesFolder(stateDir), { recursive: true, mode: 0o700 });
  for (const [id, to] of routes) writeStored(join(routesFolder(stateDir), id), { version: 1, ...sandbox, to });
  return () => dropLocalRoutes(stateDir, sandbox.routingKey, known);
}

/** Removes a sandbox's stored routes, except those whose ids are in `keep`. */
export function dropLocalRoutes(stateDir: string, routingKey: string, keep: string[] = []): void {
  for (const id of storedIds(stateDir)) {
    const path = join(routesFolder(stateDir), id);
    if (!keep.includes(id) && readStored(path, LocalRoute)?.routingKey === routingKey) rmSync(path, { force: true });
  }
}

function storedRoutes(stateDir: string): v.InferOutput<typeof LocalRoute>[] {
  return storedIds(stateDir).flatMap((id) => readStored(join(routesFolder(stateDir), id), LocalRoute) ?? []);
}

function storedIds(stateDir: string): string[] {
  try {
    return readdirSync(routesFolder(stateDir));
  } catch (error) {
    // The folder does not exist until the first route is stored.
    if (codeOf(error) !== "ENOENT") logIgnored("listing the stored sandbox routes", error);
    return [];
  }
}

function routesFolder(stateDir: string): string {
  return join(stateDir, "sandbox-routes");
}
