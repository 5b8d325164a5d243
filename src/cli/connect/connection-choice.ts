import { resolveProfile } from "../../shared/config/resolve.ts";
import type { Profile } from "../../shared/protocol/profile.ts";
import type { GlobalOptions } from "../options.ts";
import { kubeConfigOfProfile, type ResolvedConfig } from "./kube-session.ts";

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
  const { normalizeGatewayUrl: gateUrl } = await import("../../shared/tunnel/gate-client.ts");
  return { profile, target: { server: gateUrl(profile.url ?? "") } };
}

export function usesPortForward(choice: ResolvedConnectionConfig): choice is ResolvedConfig {
  return choice.profile.type === "PortForward";
}
