import { SHARED_AGENT_NAMESPACE } from "../../../shared/kube/agent-constants.ts";
import type { GlobalOptions } from "../../command.ts";
import { print } from "../../output/print.ts";
import { parseName } from "../options.ts";
import { pluginLines } from "../output.ts";
import { withPlugins } from "../plugin-cluster.ts";
import { findPlugin } from "../plugins.ts";

export async function run(options: GlobalOptions & { name: string }): Promise<void> {
  const name = parseName(options.name);
  const plugin = await withPlugins(options, (cluster, namespace) =>
    findPlugin(cluster, [namespace, SHARED_AGENT_NAMESPACE], name),
  );
  await print(options, plugin, pluginLines);
}
