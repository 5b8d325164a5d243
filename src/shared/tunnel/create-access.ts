import type { DaemonLaunch } from "../protocol/daemon/launch.ts";
import type { Log } from "../util/log-file.ts";
import type { AgentAccess } from "./access.ts";
import type { PortForwardAccess } from "./port-forward-access.ts";

/** Loads only the code for the profile's type. `finder` is the access that has found the agent. */
export async function createAgentAccess(
  launch: DaemonLaunch,
  log: Log,
  finder?: PortForwardAccess,
): Promise<AgentAccess> {
  if (!("target" in launch)) return (await import("./gateway-access.ts")).gatewayAccess(launch.profile, process.env);
  const access = finder ?? (await import("./port-forward-access.ts")).portForwardAccess(launch, log);
  access.setAgentLocation(launch);
  return access;
}
