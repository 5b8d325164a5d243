import * as v from "valibot";
import {
  DataKey,
  Description,
  DnsLabel,
  ImageName,
  listOf,
  VariableName,
} from "../../shared/protocol/sandbox/fields.ts";
import { suggest } from "../../shared/util/suggest.ts";
import {
  type FieldErrorFactory,
  namesWithPaths,
  readSpecFile,
  requireUniqueNames,
  type SpecFile,
  underField,
} from "./declared.ts";
import { parsePatch } from "./patches.ts";

const Path = v.pipe(v.string(), v.regex(/^\/[^\0:]*[^\0:/]$/, "must be the absolute path of a file"));

const StepInput = v.strictObject({
  name: DataKey,
  /** The resource's parameter of this name. */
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
    /** Left out: that of the sandbox's first workload. */
    namespace: v.optional(DnsLabel),
    /** A strategic merge patch of the steps' pod template, whose container is `main`. */
    podTemplateOverlay: v.optional(v.unknown()),
  }),
  create: listOf(PluginStep),
  delete: listOf(PluginStep),
});
export type PluginSpec = v.InferOutput<typeof PluginSpec>;

export async function readPluginFile(path: string, settings: string[]): Promise<SpecFile<PluginSpec>> {
  const declared = await readSpecFile(path, settings, PluginSpec);
  const { spec, fieldError: fault } = declared;
  if (spec.create.length + spec.delete.length === 0) throw fault([], 'needs a step under "create" or "delete"');
  overlayOf(spec, (_, message) => fault(["runner", "podTemplateOverlay"], message));
  for (const phase of ["create", "delete"] as const) {
    requireUniqueNames(namesWithPaths(spec[phase], phase), fault);
    for (const [index, step] of spec[phase].entries()) {
      const earlier = phase === "create" ? spec.create.slice(0, index) : spec.create;
      const here = underField(fault, phase, index);
      if (phase === "delete" && step.outputs.length > 0) throw here(["outputs"], "are only for create steps");
      requireUniqueNames(namesWithPaths(step.outputs, "outputs"), here);
      for (const [at, input] of step.inputs.entries()) checkInput(input, earlier, underField(here, "inputs", at));
    }
  }
  return declared;
}

export function overlayOf({ runner: { podTemplateOverlay: value } }: PluginSpec, fault: FieldErrorFactory): unknown {
  return value ? parsePatch({ type: "strategic", value }, fault) : {};
}

/** Each as `step.output`. */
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
  fault: FieldErrorFactory,
): void {
  if (valueFromSandbox === (valueFromStep !== undefined)) {
    throw fault([], 'needs exactly one of "valueFromSandbox: true" and "valueFromStep"');
  }
  if (!as.env && !as.path) throw fault(["as"], 'needs "env" or "path"');
  if (!valueFromStep) return;
  const step = earlier.find(({ name }) => name === valueFromStep.name);
  if (!step) {
    const hint = suggest(
      valueFromStep.name,
      earlier.map(({ name }) => name),
    );
    throw fault(["valueFromStep", "name"], "names no earlier create step", hint);
  }
  const outputs = step.outputs.map(({ name }) => name);
  if (!outputs.includes(valueFromStep.output)) {
    throw fault(["valueFromStep", "output"], `names no output of ${step.name}`, suggest(valueFromStep.output, outputs));
  }
}
