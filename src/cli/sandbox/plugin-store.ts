import * as v from "valibot";
import { ROLE_LABEL } from "../../shared/kube/agent-constants.ts";
import { type Cluster, unlessForbidden } from "../../shared/kube/cluster.ts";
import type { KubeObject } from "../../shared/kube/objects.ts";
import { DnsLabel } from "../../shared/protocol/sandbox/fields.ts";
import { recordObjectName } from "../../shared/protocol/sandbox/names.ts";
import { notFoundError } from "../../shared/protocol/sandbox/record.ts";
import { CONFIG_MAPS } from "../../shared/resources/kinds.ts";
import { UserError } from "../../shared/util/errors.ts";
import { PluginSpec } from "./plugins.ts";

// Plugins are ConfigMaps that only commands read. A sandbox takes its own copy of the steps, so changing or deleting
// a plugin leaves those that use it as they are.

const StoredPlugin = v.object({
  version: v.literal(1),
  name: DnsLabel,
  createdAt: v.string(),
  updatedAt: v.string(),
  spec: PluginSpec,
});
const PluginConfigMap = v.object({
  data: v.object({ "plugin.json": v.pipe(v.string(), v.parseJson(), StoredPlugin) }),
});

export type Plugin = Omit<v.InferOutput<typeof StoredPlugin>, "version"> & { namespace: string };

const LABELS = { [ROLE_LABEL]: "plugin" };
const MAX_PLUGIN_BYTES = 512 << 10;

export async function listPlugins(cluster: Cluster, namespace: string): Promise<Plugin[]> {
  return (await cluster.list(CONFIG_MAPS, { namespace, labels: LABELS })).map(parsePlugin);
}

/** From the first of `namespaces` that has it. Those that the user may not read are passed over. */
export async function findPlugin(cluster: Cluster, namespaces: string[], name: string): Promise<Plugin> {
  for (const namespace of new Set(namespaces)) {
    const found = await unlessForbidden(cluster.get(CONFIG_MAPS, namespace, recordObjectName("plugin", name)));
    if (found) return parsePlugin(found);
  }
  throw await pluginNotFound(cluster, namespaces[0] ?? "", name);
}

export async function storePlugin(
  cluster: Cluster,
  namespace: string,
  name: string,
  spec: PluginSpec,
): Promise<Plugin> {
  const object = recordObjectName("plugin", name);
  const old = await cluster.get(CONFIG_MAPS, namespace, object);
  const updatedAt = new Date().toISOString();
  const text = JSON.stringify({
    version: 1,
    name,
    createdAt: old ? parsePlugin(old).createdAt : updatedAt,
    updatedAt,
    spec,
  });
  if (Buffer.byteLength(text) > MAX_PLUGIN_BYTES) {
    throw new UserError(`The plugin is larger than the limit of ${MAX_PLUGIN_BYTES >> 10} KiB.`, {
      hint: "Put more of it in its image.",
    });
  }
  const data = { "plugin.json": text };
  const written = old
    ? cluster.patch(CONFIG_MAPS, namespace, object, { data })
    : cluster.create(CONFIG_MAPS, namespace, { metadata: { name: object, labels: LABELS }, data });
  return parsePlugin(await written);
}

export async function deletePlugin(cluster: Cluster, namespace: string, name: string): Promise<void> {
  if (!(await cluster.delete(CONFIG_MAPS, namespace, recordObjectName("plugin", name))))
    throw await pluginNotFound(cluster, namespace, name);
}

async function pluginNotFound(cluster: Cluster, namespace: string, name: string): Promise<UserError> {
  return notFoundError(
    "plugin",
    name,
    (await listPlugins(cluster, namespace)).map((plugin) => plugin.name),
  );
}

function parsePlugin(configMap: KubeObject): Plugin {
  const { name, namespace } = configMap.metadata;
  const parsed = v.safeParse(PluginConfigMap, configMap);
  if (!parsed.success) {
    throw new UserError(`The plugin in the ConfigMap ${name}.${namespace} is damaged, or from a newer devtunnel.`, {
      hint: `Upgrade devtunnel, or run \`kubectl -n ${namespace} delete configmap ${name}\`.`,
    });
  }
  const { version: _version, ...plugin } = parsed.output.data["plugin.json"];
  return { ...plugin, namespace };
}
