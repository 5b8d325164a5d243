// A plugin is a set of scripts that create and delete a resource for a sandbox, such as a temporary database. This file
// has its schema, its checks and its storage.
import * as v from "valibot";
import { ROLE_LABEL } from "../../shared/kube/agent-constants.ts";
import { type Cluster, unlessForbidden } from "../../shared/kube/cluster.ts";
import type { KubeObject } from "../../shared/kube/objects.ts";
import {
  DataKey,
  Description,
  DnsLabel,
  ImageName,
  listOf,
  VariableName,
} from "../../shared/protocol/sandbox/fields.ts";
import { recordObjectName } from "../../shared/protocol/sandbox/names.ts";
import { notFoundError } from "../../shared/protocol/sandbox/record.ts";
import { CONFIG_MAPS } from "../../shared/resources/kinds.ts";
import { UserError } from "../../shared/util/errors.ts";
import { suggest } from "../../shared/util/suggest.ts";
import { parsePatch } from "./patches.ts";
import {
  type FieldErrorFactory,
  namesWithPaths,
  readSpecFile,
  requireUniqueNames,
  type SpecFile,
  underField,
} from "./spec-file.ts";

const Path = v.pipe(v.string(), v.regex(/^\/[^\0:]*[^\0:/]$/, "must be the absolute path of a file"));

const StepInput = v.strictObject({
  name: DataKey,
  /** If true, the value is the parameter of the same name in the sandbox's `resources` entry. */
  valueFromSandbox: v.optional(v.boolean()),
  valueFromStep: v.optional(v.strictObject({ name: DnsLabel, output: DataKey })),
  as: v.strictObject({ env: v.optional(VariableName), path: v.optional(Path) }),
});
export type StepInput = v.InferOutput<typeof StepInput>;

const PluginStep = v.strictObject({
  name: DnsLabel,
  script: v.pipe(v.string(), v.nonEmpty("is empty")),
  inputs: listOf(StepInput),
  outputs: listOf(v.strictObject({ name: DataKey, description: Description, valueFromPath: Path })),
});
export type PluginStep = v.InferOutput<typeof PluginStep>;

export const PluginSpec = v.strictObject({
  description: Description,
  runner: v.strictObject({
    image: ImageName,
    /** The namespace in which the steps run. The default is that of the sandbox's first workload. */
    namespace: v.optional(DnsLabel),
    /** A strategic merge patch for the pod template of the steps. The container in it is named `main`. */
    podTemplateOverlay: v.optional(v.unknown()),
  }),
  create: listOf(PluginStep),
  delete: listOf(PluginStep),
});
export type PluginSpec = v.InferOutput<typeof PluginSpec>;

export async function readPluginFile(path: string, setFlags: string[]): Promise<SpecFile<PluginSpec>> {
  const declared = await readSpecFile(path, setFlags, PluginSpec);
  const { spec, fieldError } = declared;
  if (spec.create.length + spec.delete.length === 0) throw fieldError([], 'needs a step under "create" or "delete"');
  overlayOf(spec, (_, message) => fieldError(["runner", "podTemplateOverlay"], message));
  for (const phase of ["create", "delete"] as const) {
    requireUniqueNames(namesWithPaths(spec[phase], phase), fieldError);
    for (const [index, step] of spec[phase].entries()) {
      const earlier = phase === "create" ? spec.create.slice(0, index) : spec.create;
      const stepError = underField(fieldError, phase, index);
      if (phase === "delete" && step.outputs.length > 0) throw stepError(["outputs"], "are only for create steps");
      requireUniqueNames(namesWithPaths(step.outputs, "outputs"), stepError);
      for (const [at, input] of step.inputs.entries()) checkInput(input, earlier, underField(stepError, "inputs", at));
    }
  }
  return declared;
}

export function overlayOf(
  { runner: { podTemplateOverlay: value } }: PluginSpec,
  fieldError: FieldErrorFactory,
): unknown {
  return value ? parsePatch({ type: "strategic", value }, fieldError) : {};
}

/** Returns the names of the plugin's outputs, each written as `step.output`. */
export function outputsOf({ create }: PluginSpec): string[] {
  return create.flatMap((step) => step.outputs.map(({ name }) => `${step.name}.${name}`));
}

export function paramsOf(spec: PluginSpec): string[] {
  const inputs = [...spec.create, ...spec.delete].flatMap((step) => step.inputs);
  return [...new Set(inputs.flatMap(({ name, valueFromSandbox }) => (valueFromSandbox ? name : [])))];
}

function checkInput(
  { valueFromSandbox = false, valueFromStep, as }: StepInput,
  earlier: PluginStep[],
  fieldError: FieldErrorFactory,
): void {
  if (valueFromSandbox === (valueFromStep !== undefined)) {
    throw fieldError([], 'needs exactly one of "valueFromSandbox: true" and "valueFromStep"');
  }
  if (!as.env && !as.path) throw fieldError(["as"], 'needs "env" or "path"');
  if (!valueFromStep) return;
  const step = earlier.find(({ name }) => name === valueFromStep.name);
  if (!step) {
    const hint = suggest(
      valueFromStep.name,
      earlier.map(({ name }) => name),
    );
    throw fieldError(["valueFromStep", "name"], "names no earlier create step", hint);
  }
  const outputs = step.outputs.map(({ name }) => name);
  if (!outputs.includes(valueFromStep.output)) {
    throw fieldError(
      ["valueFromStep", "output"],
      `names no output of ${step.name}`,
      suggest(valueFromStep.output, outputs),
    );
  }
}

// A plugin is stored in a ConfigMap, which only the CLI reads. A sandbox gets its own copy of the steps, so changing or
// deleting a plugin does not affect the sandboxes that already use it.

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

/** Returns the plugin from the first of `namespaces` that has it, skipping those that the user may not read. */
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
  const objectName = recordObjectName("plugin", name);
  const old = await cluster.get(CONFIG_MAPS, namespace, objectName);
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
    ? cluster.patch(CONFIG_MAPS, namespace, objectName, { data })
    : cluster.create(CONFIG_MAPS, namespace, { metadata: { name: objectName, labels: LABELS }, data });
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
