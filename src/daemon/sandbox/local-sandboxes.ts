import { formatAddress, isListening } from "../../shared/host/local-server.ts";
import type { LocalSandbox } from "../../shared/protocol/daemon/api.ts";
import { sandboxCalls } from "../../shared/protocol/sandbox/calls.ts";
import {
  dropLocalRoutes,
  localAddresses,
  type ServedSandbox,
  servedSandboxes,
} from "../../shared/protocol/sandbox/local-routes.ts";
import type { TunnelSession } from "../../shared/tunnel/session.ts";
import { resultWithin } from "../../shared/util/async.ts";
import { codeOf } from "../../shared/util/errors.ts";

export type LocalSandboxState = Omit<LocalSandbox, "addresses">;

const RESPONSE_TIMEOUT_MS = 1500;

/**
 * The sandboxes whose local workloads this agent sends here. The addresses of one that has expired, or that someone
 * else has deleted, are forgotten, so that the cluster can no longer reach them. It never rejects.
 */
export async function refreshLocalSandboxes(
  stateDir: string,
  { agent }: TunnelSession,
  keeper: string,
): Promise<LocalSandboxState[]> {
  const call = sandboxCalls((envelope) => agent.call("sandboxes", envelope));

  async function review({ name, routingKey, keeper: keptBy }: ServedSandbox): Promise<LocalSandboxState[]> {
    const found = await call("get", { name }).catch((error: unknown) =>
      codeOf(error) === "not-found" ? undefined : Promise.reject(error),
    );
    if (found?.routingKey !== routingKey) {
      // No agent knows the sandboxes of another.
      if (keptBy === keeper) dropLocalRoutes(stateDir, routingKey);
      return [];
    }
    const { mine, status, workloads } = found;
    const routes = workloads.flatMap((workload) => (workload.type === "local" ? workload.routes : []));
    return mine ? [{ name, routingKey, status, routes }] : [];
  }

  const reviews = servedSandboxes(stateDir).map(
    async (each) => (await resultWithin(RESPONSE_TIMEOUT_MS, review(each))) ?? [],
  );
  return (await Promise.all(reviews)).flat().sort((a, b) => a.name.localeCompare(b.name));
}

/** Tries the addresses that this machine has stored, never those that the cluster reports. */
export async function withAddresses(stateDir: string, sandbox: LocalSandboxState): Promise<LocalSandbox> {
  const tries = localAddresses(stateDir, sandbox.routingKey).map(async (to) => ({
    to: formatAddress(to),
    listening: await isListening(to),
  }));
  return { ...sandbox, addresses: await Promise.all(tries) };
}
