// The daemon's part in sandboxes: it tracks those whose local workloads run on this machine.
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
 * Returns the sandboxes whose local workloads this agent sends here. If a sandbox has expired or someone else has
 * deleted it, its local addresses are forgotten, so that the cluster can no longer reach them. It never rejects.
 */
export async function refreshLocalSandboxes(
  stateDir: string,
  { agent }: TunnelSession,
  agentId: string,
): Promise<LocalSandboxState[]> {
  const call = sandboxCalls((envelope) => agent.call("sandboxes", envelope));

  async function refresh({ name, routingKey, keeper: ownerId }: ServedSandbox): Promise<LocalSandboxState[]> {
    const found = await call("get", { name }).catch((error: unknown) =>
      codeOf(error) === "not-found" ? undefined : Promise.reject(error),
    );
    if (found?.routingKey !== routingKey) {
      // An agent does not know another agent's sandboxes, so only the owning agent can say that one is gone.
      if (ownerId === agentId) dropLocalRoutes(stateDir, routingKey);
      return [];
    }
    const { mine, status, workloads } = found;
    const routes = workloads.flatMap((workload) => (workload.type === "local" ? workload.routes : []));
    return mine ? [{ name, routingKey, status, routes }] : [];
  }

  const refreshing = servedSandboxes(stateDir).map(
    async (each) => (await resultWithin(RESPONSE_TIMEOUT_MS, refresh(each))) ?? [],
  );
  return (await Promise.all(refreshing)).flat().sort((a, b) => a.name.localeCompare(b.name));
}

/**
 * Checks whether the sandbox's local servers listen. It dials only addresses that this machine has stored, and never
 * those that the cluster reports.
 */
export async function withAddresses(stateDir: string, sandbox: LocalSandboxState): Promise<LocalSandbox> {
  const probes = localAddresses(stateDir, sandbox.routingKey).map(async (to) => ({
    to: formatAddress(to),
    listening: await isListening(to),
  }));
  return { ...sandbox, addresses: await Promise.all(probes) };
}
