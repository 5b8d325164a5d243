import { SHARED_AGENT_NAMESPACE } from "../../../shared/kube/agent-pod.ts";
import type { GlobalOptions } from "../../options.ts";
import { print } from "../../output/print.ts";
import { withPlugins } from "../plugin-cluster.ts";
import { findPlugin } from "../plugin-store.ts";
import { parseName } from "../sandbox-names.ts";
import { pluginLines } from "../sandbox-text.ts";

export async function run(options: GlobalOptions & { name: string }): Promise<void> {
  const name = parseName(options.name);
  const plugin = await withPlugins(options, (cluster, namespace) =>
    findPlugin(cluster, [namespace, SHARED_AGENT_NAMESPACE], name),
  );
  await print(options, plugin, pluginLines);
}
