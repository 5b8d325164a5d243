import { resolveProfile } from "../../shared/config/resolve-profile.ts";
import type { KubeClient } from "../../shared/kube/client/client.ts";
import { loadKubeTarget } from "../../shared/kube/config/kubeconfig.ts";
import type { KubeCredential, KubeTarget } from "../../shared/kube/config/target.ts";
import type { Profile } from "../../shared/protocol/profile.ts";
import type { AgentQuery } from "../../shared/resources/install/locate.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import { UserError } from "../../shared/util/errors.ts";
import type { GlobalOptions } from "../command.ts";

/** The cluster and user that result from a command's flags, the config file and the kubeconfig. */
export interface ResolvedConfig {
  profile: Profile;
  target: KubeTarget;
  /** A credential that a credential plugin has already returned, so that it need not run again. */
  credential?: KubeCredential | undefined;
}

export interface KubeSession extends ResolvedConfig {
  client: KubeClient;
  agentQuery: AgentQuery;
}

export function noKubeCredentialsError(profile: string): UserError {
  return new UserError(`This needs Kubernetes credentials, and the profile "${profile}" has none.`, {
    hint: "Add `kubeContext` to the profile, or use one of the type PortForward.",
    code: "no-kube",
  });
}

/** Resolves the config of a command that needs Kubernetes credentials. It only reads files. */
export async function resolveKubeConfig(options: GlobalOptions): Promise<ResolvedConfig> {
  return kubeConfigOfProfile(await resolveProfile(options, process.env));
}

/** A profile that connects with a token never falls back on the current kube context, which may be another cluster's. */
export async function kubeConfigOfProfile(profile: Profile): Promise<ResolvedConfig> {
  const { kubeconfig, kubeContext: context, namespace } = profile;
  if (profile.type !== "PortForward" && !kubeconfig && !context) throw noKubeCredentialsError(profile.name);
  return { profile, target: await loadKubeTarget({ kubeconfig, context, namespace }, process.env) };
}

/**
 * Runs `work` with the user's own credentials. A credential plugin runs first, so that no spinner covers its prompt.
 */
export async function withKube<T>(
  { profile, target, credential }: ResolvedConfig,
  work: (kube: KubeSession) => Promise<T>,
  signal?: AbortSignal,
): Promise<T> {
  const kube = await import("../../shared/kube/client/client.ts");
  const client = new kube.KubeClient(target, { interactive: true, credential });
  const agentQuery = { agentNamespace: profile.agent.namespace, namespace: target.namespace };
  try {
    await unlessAborted(client.exportCredential(), signal);
    return await work({ profile, target, client, agentQuery });
  } finally {
    client.close();
  }
}

/** The config of a profile that connects with a token. `target` distinguishes its connection from others. */
export interface ResolvedGatewayConfig {
  profile: Profile;
  target: { context?: undefined; server: string };
}

export type ResolvedConnectionConfig = ResolvedConfig | ResolvedGatewayConfig;

/** Resolves what `connect` would connect to, for any type of profile. It only reads files. */
export async function resolveConnectionConfig(options: GlobalOptions): Promise<ResolvedConnectionConfig> {
  const profile = await resolveProfile(options, process.env);
  if (profile.type === "PortForward") return kubeConfigOfProfile(profile);
  const { normalizeGatewayUrl } = await import("../../shared/tunnel/gateway-client.ts");
  return { profile, target: { server: normalizeGatewayUrl(profile.url ?? "") } };
}

export function usesPortForward(config: ResolvedConnectionConfig): config is ResolvedConfig {
  return config.profile.type === "PortForward";
}
