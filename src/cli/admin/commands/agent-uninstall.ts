import { sandboxNamesOfAgent } from "../../../shared/protocol/sandbox/record.ts";
import { findAgent } from "../../../shared/resources/install/locate.ts";
import { chooseAgentNamespace } from "../../../shared/resources/install/namespaces.ts";
import { uninstallAgent } from "../../../shared/resources/install/uninstall.ts";
import type { GlobalOptions } from "../../command.ts";
import { type KubeSession, resolveKubeConfig, withKube } from "../../connect/resolve-config.ts";
import { print } from "../../output/print.ts";
import { note, warn, withSpinner } from "../../output/terminal.ts";

export async function run(options: GlobalOptions): Promise<void> {
  await withKube(await resolveKubeConfig(options), (kube) => uninstall(options, kube));
}

async function uninstall(options: GlobalOptions, { client, target, agentQuery }: KubeSession): Promise<void> {
  // An agent that `connect` merely falls back on is other teams' too, so it goes only when it is named.
  const namespace = options.namespace ?? chooseAgentNamespace(agentQuery);
  const done = await withSpinner("Removing the agent", (progress) => uninstallAgent(client, namespace, progress));
  await print(options, { context: target.context, namespace, ...done }, ({ context, removed, restored }) => [
    ...restored.map((service) => `Restored ${service}.`),
    `${removed ? "Removed the agent from" : "There is no agent in"} the namespace "${namespace}" of "${context}".`,
  ]);
  const orphans = await sandboxNamesOfAgent(client, namespace).catch(() => []);
  if (orphans.length > 0) {
    warn(`These sandboxes stay, and cannot expire: ${orphans.join(", ")}. Install the agent again to delete them.`);
  }
  const other = done.removed ? undefined : await findAgent(client, agentQuery);
  if (other) note(`There is one in "${other.namespace}". To remove that, add --namespace ${other.namespace}.`);
}
