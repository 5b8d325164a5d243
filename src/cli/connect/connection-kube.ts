import type { GlobalOptions } from "../options.ts";
import { type Attached, explainOlderDaemon, namesCluster } from "./attach.ts";
import { type Choice, chooseCluster, noKube } from "./kube-session.ts";

/**
 * The cluster, user and namespace that the connection was made with, for `withKube`. They come from the daemon, so it
 * does not matter what the current kube context or KUBECONFIG has become since.
 */
export async function connectionChoice({ daemon, summary }: Attached): Promise<Choice> {
  const { kube } = await daemon.call("kube", {}).catch((error: unknown) => {
    throw explainOlderDaemon({}, error);
  });
  if (kube) return kube;
  throw noKube(summary.profile);
}

/** For a command that works connected or not: the cluster that its flags name, else the connection's, else the default. */
export async function meantChoice(options: GlobalOptions, attached: Attached | undefined): Promise<Choice> {
  if (!attached || namesCluster(options)) return chooseCluster(options);
  const choice = await connectionChoice(attached);
  return { ...choice, target: { ...choice.target, namespace: options.namespace ?? choice.target.namespace } };
}
