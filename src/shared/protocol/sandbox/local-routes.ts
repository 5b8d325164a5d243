import { mkdirSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import * as v from "valibot";
import { readStored, writeStored } from "../../util/files/stored.ts";
import { type ConnectionSummary, LocalAddress } from "../daemon/api.ts";

// Where the routes of this laptop's sandboxes lead. A command writes them, and the daemon reads one when the agent asks
// for it, so they outlast a connection and need no declaring.

const ServedSandbox = v.object({ name: v.string(), routingKey: v.string(), keeper: v.string() });
export type ServedSandbox = v.InferOutput<typeof ServedSandbox>;

const LocalRoute = v.object({ version: v.literal(1), ...ServedSandbox.entries, to: LocalAddress });

const ID = /^[\da-f]{16}$/;

/** Names the agent behind a connection, whichever its pod. */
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

/** Returns the way to forget those that were new. */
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

/** Forgets a sandbox's routes, but for those in `keep`. */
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
  } catch {
    return [];
  }
}

function routesFolder(stateDir: string): string {
  return join(stateDir, "sandbox-routes");
}
