import { type DeleteOptions, runDeleteCommand } from "../delete.ts";
import { withPlugins } from "../plugin-cluster.ts";
import { deletePlugin, readPluginFile } from "../plugins.ts";

export async function run(options: DeleteOptions): Promise<void> {
  await runDeleteCommand("plugin", options, readPluginFile, async (name) => {
    await withPlugins(options, (cluster, namespace) => deletePlugin(cluster, namespace, name));
    return true;
  });
}
