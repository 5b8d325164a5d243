import type { GlobalOptions } from "../command.ts";
import { type AttachedDaemon, explainOlderDaemon, hasClusterFlags } from "./attach.ts";
import { noKubeCredentialsError, type ResolvedConfig, resolveKubeConfig } from "./resolve-config.ts";

/**
 * The cluster, user and namespace that the connection was made with, for `withKube`. They come from the daemon, so it
 * does not matter what the current kube context or KUBECONFIG has become since.
 */
export async function kubeConfigOfConnection({ daemon, summary }: AttachedDaemon): Promise<ResolvedConfig> {
  const { kube } = await daemon.call("kube", {}).catch((error: unknown) => {
    throw explainOlderDaemon({}, error);
  });
  if (kube) return kube;
  throw noKubeCredentialsError(summary.profile);
}

/**
 * For a command that needs no connection. It picks the cluster that the flags name, or else the connection's, or else
 * the default one.
 */
export async function kubeConfigForCommand(
  options: GlobalOptions,
  attached: AttachedDaemon | undefined,
): Promise<ResolvedConfig> {
  if (!attached || hasClusterFlags(options)) return resolveKubeConfig(options);
  const config = await kubeConfigOfConnection(attached);
  return { ...config, target: { ...config.target, namespace: options.namespace ?? config.target.namespace } };
}
