import type { DaemonLaunch } from "../protocol/daemon/launch.ts";
import type { Log } from "../util/log-file.ts";
import type { AgentAccess } from "./access.ts";
import type { PortForwardAccess } from "./port-forward-access.ts";

/**
 * Creates the access for the profile's type, and loads only that type's code. `existing` is the access that was used to
 * find the agent, if any.
 */
export async function createAgentAccess(
  launch: DaemonLaunch,
  log: Log,
  existing?: PortForwardAccess,
): Promise<AgentAccess> {
  if (!("target" in launch)) return (await import("./gateway-access.ts")).gatewayAccess(launch.profile, process.env);
  const access = existing ?? (await import("./port-forward-access.ts")).portForwardAccess(launch, log);
  access.setAgentLocation(launch);
  return access;
}
