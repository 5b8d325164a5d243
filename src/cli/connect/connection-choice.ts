import { resolveProfile } from "../../shared/config/resolve-profile.ts";
import type { Profile } from "../../shared/protocol/profile.ts";
import type { GlobalOptions } from "../command.ts";
import { kubeConfigOfProfile, type ResolvedConfig } from "./resolve-config.ts";

/** A profile that connects with a token. `target` is what tells its connection from another. */
export interface ResolvedGatewayConfig {
  profile: Profile;
  target: { context?: undefined; server: string };
}

export type ResolvedConnectionConfig = ResolvedConfig | ResolvedGatewayConfig;

/** What `connect` would connect to, of any type. Reads files only. */
export async function resolveConnectionConfig(options: GlobalOptions): Promise<ResolvedConnectionConfig> {
  const profile = await resolveProfile(options, process.env);
  if (profile.type === "PortForward") return kubeConfigOfProfile(profile);
  const { normalizeGatewayUrl: gateUrl } = await import("../../shared/tunnel/gateway-client.ts");
  return { profile, target: { server: gateUrl(profile.url ?? "") } };
}

export function usesPortForward(choice: ResolvedConnectionConfig): choice is ResolvedConfig {
  return choice.profile.type === "PortForward";
}
