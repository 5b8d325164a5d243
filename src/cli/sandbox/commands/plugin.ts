import { Argument } from "@commander-js/extra-typings";
import { SHARED_AGENT_NAMESPACE } from "../../../shared/kube/agent-constants.ts";
import type { Cluster } from "../../../shared/kube/cluster.ts";
import { defineCommand, type GlobalOptions } from "../../command.ts";
import { findDaemon } from "../../connect/attach.ts";
import { kubeConfigForCommand } from "../../connect/connection-config.ts";
import { withKube } from "../../connect/resolve-config.ts";
import { type Paint, print } from "../../output/print.ts";
import { tableWithHeading } from "../../output/text.ts";
import { DELETE_FLAGS, runDeleteCommand } from "../delete.ts";
import { parseName, SPEC_FILE_FLAGS } from "../options.ts";
import { pluginLines } from "../output.ts";
import {
  deletePlugin,
  findPlugin,
  listPlugins,
  outputsOf,
  type Plugin,
  paramsOf,
  readPluginFile,
  storePlugin,
} from "../plugins.ts";

const applyCommand = defineCommand({
  description: "Create or update a plugin",
  flags: SPEC_FILE_FLAGS,
  examples: ["devtunnel plugin apply -f postgres.yaml"],
  async run(options) {
    const { name, spec } = await readPluginFile(options.filename, options.set ?? []);
    const plugin = await withCluster(options, (cluster, namespace) => storePlugin(cluster, namespace, name, spec));
    await print(options, plugin, pluginLines);
  },
});

const getCommand = defineCommand({
  description: "Show a plugin",
  arguments: [new Argument("<name>", "the plugin's name")],
  examples: ["devtunnel plugin get postgres -o yaml"],
  async run(options) {
    const name = parseName(options.name);
    const plugin = await withCluster(options, (cluster, namespace) =>
      findPlugin(cluster, [namespace, SHARED_AGENT_NAMESPACE], name),
    );
    await print(options, plugin, pluginLines);
  },
});

const listCommand = defineCommand({
  description: "List the namespace's plugins",
  examples: ["devtunnel plugin list"],
  async run(options) {
    await print(options, await withCluster(options, listPlugins), renderList);
  },
});

const deleteCommand = defineCommand({
  description: "Delete a plugin; the sandboxes that use it keep their copy of its delete steps",
  arguments: [new Argument("[name]", "the plugin's name, unless -f gives it")],
  flags: DELETE_FLAGS,
  examples: ["devtunnel plugin delete postgres"],
  run: (options) =>
    runDeleteCommand("plugin", options, readPluginFile, async (name) => {
      await withCluster(options, (cluster, namespace) => deletePlugin(cluster, namespace, name));
      return true;
    }),
});

export const command = defineCommand({
  description: "Manage plugins, whose steps create and delete a sandbox's resources, such as a database",
  subcommands: { apply: applyCommand, get: getCommand, list: listCommand, delete: deleteCommand },
});

/** Plugins are read and written with the user's own credentials, and need no agent. */
async function withCluster<T>(
  options: GlobalOptions,
  work: (cluster: Cluster, namespace: string) => Promise<T>,
): Promise<T> {
  return withKube(await kubeConfigForCommand(options, await findDaemon()), ({ client, target }) =>
    work(client, target.namespace),
  );
}

function renderList(plugins: Plugin[], paint: Paint): string[] {
  if (plugins.length === 0) return ["There are no plugins in this namespace."];
  const rows = plugins.map(({ name, spec }) => [
    name,
    spec.runner.image,
    paramsOf(spec).join(", "),
    outputsOf(spec).join(", "),
  ]);
  return tableWithHeading(["NAME", "IMAGE", "PARAMS", "OUTPUTS"], rows, paint);
}
