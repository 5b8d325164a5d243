// The formats of sandboxes and route groups, which the CLI, the daemon and the agent share. This file is the schema of
// a sandbox's `spec`, as the user writes it. Checks across several fields are in cli/sandbox/sandbox-file.ts.
//
// A sandbox lists workloads of three types. Requests with its routing key go to a modified copy in the cluster for a
// `fork`, to a laptop for a `local` workload, and to the original pods for a `virtual` one.
import * as v from "valibot";
import {
  DataKey,
  Description,
  DnsLabel,
  ImageName,
  listOf,
  ObjectName,
  SandboxEndpoint,
  Ttl,
  VariableName,
} from "./fields.ts";

export const WorkloadRef = v.strictObject({
  kind: v.picklist(["Deployment", "StatefulSet", "DaemonSet", "ReplicaSet", "Rollout", "ArgoRollout"]),
  namespace: DnsLabel,
  name: ObjectName,
});
export type WorkloadRef = v.InferOutput<typeof WorkloadRef>;

const KeyRef = v.strictObject({ name: ObjectName, key: v.string(), optional: v.optional(v.boolean()) });

/** Refers to an output of a resource. `outputKey` is `step.output`, or just `output` if only one step has that name. */
const OutputRef = v.strictObject({ name: DnsLabel, outputKey: v.string() });
export type OutputRef = v.InferOutput<typeof OutputRef>;

/** Matches the placeholders that `valueFrom.fork.expression` may contain. */
export const FORK_FIELD = /\{\{\s*\.Service\.(Host|Port)\s*\}\}/g;

/** Where the value of a variable or file comes from. Exactly one of the fields is set. */
const ValueFrom = v.strictObject({
  configMap: v.optional(KeyRef),
  secret: v.optional(KeyRef),
  resource: v.optional(OutputRef),
  fork: v.optional(v.strictObject({ forkOf: WorkloadRef, expression: v.string() })),
});

export const EnvChange = v.strictObject({
  name: VariableName,
  /** The container to change. The default is the main container. */
  container: v.optional(DnsLabel),
  operation: v.optional(v.picklist(["upsert", "delete"]), "upsert"),
  value: v.optional(v.string()),
  valueFrom: v.optional(ValueFrom),
});
export type EnvChange = v.InferOutput<typeof EnvChange>;

export const FileChange = v.strictObject({
  path: v.pipe(v.string(), v.nonEmpty("is empty")),
  ...v.omit(EnvChange, ["name"]).entries,
});
export type FileChange = v.InferOutput<typeof FileChange>;

const PORT = "must be a port, from 1 to 65535";
const Port = v.pipe(v.number(), v.integer(PORT), v.minValue(1, PORT), v.maxValue(65535, PORT));
const MAX_CHANGES = 500;

export const LocalWorkloadSpec = v.strictObject({
  name: v.optional(DnsLabel),
  from: WorkloadRef,
  mappings: listOf(v.strictObject({ port: Port, toLocal: v.string() })),
  env: listOf(EnvChange, MAX_CHANGES),
  files: listOf(FileChange, MAX_CHANGES),
});
export type LocalWorkloadSpec = v.InferOutput<typeof LocalWorkloadSpec>;

export const ForkPatch = v.strictObject({
  type: v.optional(v.picklist(["strategic", "merge", "json"]), "strategic"),
  /** The patch, either as a string of YAML or JSON, or written inline as data. */
  value: v.unknown(),
});
export type ForkPatch = v.InferOutput<typeof ForkPatch>;

export const ForkSpec = v.strictObject({
  name: v.optional(DnsLabel),
  forkOf: WorkloadRef,
  customizations: v.optional(
    v.strictObject({
      images: listOf(v.strictObject({ image: ImageName, container: v.optional(DnsLabel) })),
      env: listOf(EnvChange, MAX_CHANGES),
      patch: v.optional(ForkPatch),
    }),
    () => ({}),
  ),
});
export type ForkSpec = v.InferOutput<typeof ForkSpec>;

export const SandboxResource = v.strictObject({
  name: DnsLabel,
  plugin: DnsLabel,
  params: v.optional(v.record(DataKey, v.string()), () => ({})),
});
export type SandboxResource = v.InferOutput<typeof SandboxResource>;

export const SandboxSpec = v.strictObject({
  cluster: v.optional(v.string()),
  description: Description,
  labels: v.optional(v.record(v.string(), v.string()), () => ({})),
  ttl: v.optional(Ttl),
  local: listOf(LocalWorkloadSpec),
  forks: listOf(ForkSpec),
  virtual: listOf(v.strictObject({ name: v.optional(DnsLabel), workload: WorkloadRef })),
  resources: listOf(SandboxResource),
  defaultRouteGroup: v.optional(v.strictObject({ endpoints: listOf(SandboxEndpoint) })),
});
export type SandboxSpec = v.InferOutput<typeof SandboxSpec>;

/** An entry of `forks`, `local` or `virtual`, in one common form. `of` is the original workload. */
export interface SandboxWorkload {
  /** The workload's name in the sandbox. It defaults to the name of the original workload. */
  name: string;
  type: "local" | "fork" | "virtual";
  of: WorkloadRef;
  /** The path of `of` in the spec, for error messages. The index also finds the workload's entry in its list. */
  specPath: [list: string, index: number, field: string];
}

export function workloadsOf({ local, forks, virtual }: SandboxSpec): SandboxWorkload[] {
  const named = (
    type: SandboxWorkload["type"],
    name: string | undefined,
    of: WorkloadRef,
    ...specPath: SandboxWorkload["specPath"]
  ): SandboxWorkload => ({ name: name ?? of.name, type, of, specPath });
  return [
    ...forks.map(({ name, forkOf }, index) => named("fork", name, forkOf, "forks", index, "forkOf")),
    ...local.map(({ name, from }, index) => named("local", name, from, "local", index, "from")),
    ...virtual.map(({ name, workload }, index) => named("virtual", name, workload, "virtual", index, "workload")),
  ];
}

export function describeWorkload({ kind, namespace, name }: WorkloadRef): string {
  return `${kind === "ArgoRollout" ? "Rollout" : kind} ${name}.${namespace}`;
}
