import type { Cluster } from "../../shared/kube/cluster.ts";
import type { GlobalOptions } from "../command.ts";
import { findDaemon } from "../connect/attach.ts";
import { kubeConfigForCommand } from "../connect/connection-config.ts";
import { withKube } from "../connect/resolve-config.ts";

/** Plugins are read and written with the user's own credentials, and need no agent. */
export async function withPlugins<T>(
  options: GlobalOptions,
  work: (cluster: Cluster, namespace: string) => Promise<T>,
): Promise<T> {
  return withKube(await kubeConfigForCommand(options, await findDaemon()), ({ client, target }) =>
    work(client, target.namespace),
  );
}
