import type { Launch } from "../protocol/daemon/launch.ts";
import type { Log } from "../util/log-file.ts";
import type { Access } from "./access.ts";
import type { PortForwardAccess } from "./port-forward-access.ts";

/** Loads only the code for the profile's type. `finder` is the access that has found the agent. */
export async function accessFor(launch: Launch, log: Log, finder?: PortForwardAccess): Promise<Access> {
  if (!("target" in launch)) return (await import("./gate-access.ts")).gateAccess(launch.profile, process.env);
  const access = finder ?? (await import("./port-forward-access.ts")).portForwardAccess(launch, log);
  access.aimAt(launch);
  return access;
}
