import { readPluginFile } from "../../sandbox/plugin.ts";
import { deletePlugin } from "../../sandbox/plugin-store.ts";
import { type DeleteOptions, deleteNamed } from "../sandbox/delete-named.ts";
import { withPlugins } from "../sandbox/plugin-cluster.ts";

export async function run(options: DeleteOptions): Promise<void> {
  await deleteNamed("plugin", options, readPluginFile, async (name) => {
    await withPlugins(options, (cluster, namespace) => deletePlugin(cluster, namespace, name));
    return true;
  });
}
