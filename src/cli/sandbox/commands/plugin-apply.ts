import { print } from "../../output/print.ts";
import type { SpecFileOptions } from "../options.ts";
import { pluginLines } from "../output.ts";
import { withPlugins } from "../plugin-cluster.ts";
import { readPluginFile, storePlugin } from "../plugins.ts";

export async function run(options: SpecFileOptions): Promise<void> {
  const { name, spec } = await readPluginFile(options.filename, options.set ?? []);
  const plugin = await withPlugins(options, (cluster, namespace) => storePlugin(cluster, namespace, name, spec));
  await print(options, plugin, pluginLines);
}
