import { resolveProfile } from "../../shared/config/resolve.ts";
import type { Profile } from "../../shared/protocol/profile.ts";
import type { GlobalOptions } from "../options.ts";
import { type Choice, kubeChoice } from "./kube-session.ts";

/** A profile that connects with a token. `target` is what tells its connection from another. */
export interface GateChoice {
  profile: Profile;
  target: { context?: undefined; server: string };
}

export type ConnectionChoice = Choice | GateChoice;

/** What `connect` would connect to, of any type. Reads files only. */
export async function chooseConnection(options: GlobalOptions): Promise<ConnectionChoice> {
  const profile = await resolveProfile(options, process.env);
  if (profile.type === "PortForward") return kubeChoice(profile);
  const { gateUrl } = await import("../../shared/tunnel/gate-client.ts");
  return { profile, target: { server: gateUrl(profile.url ?? "") } };
}

export function isByPortForward(choice: ConnectionChoice): choice is Choice {
  return choice.profile.type === "PortForward";
}
