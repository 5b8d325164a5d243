import { print } from "../../output/print.ts";
import { readPluginFile } from "../plugins.ts";
import { withPlugins } from "../plugin-cluster.ts";
import { storePlugin } from "../plugin-store.ts";
import type { SpecFileOptions } from "../sandbox-names.ts";
import { pluginLines } from "../output.ts";

export async function run(options: SpecFileOptions): Promise<void> {
  const { name, spec } = await readPluginFile(options.filename, options.set ?? []);
  const plugin = await withPlugins(options, (cluster, namespace) => storePlugin(cluster, namespace, name, spec));
  await print(options, plugin, pluginLines);
}
