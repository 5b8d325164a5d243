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

// A sandbox as its file declares it. What concerns several fields at once is in spec-checks.ts.

export const WorkloadRef = v.strictObject({
  kind: v.picklist(["Deployment", "StatefulSet", "DaemonSet", "ReplicaSet", "Rollout", "ArgoRollout"]),
  namespace: DnsLabel,
  name: ObjectName,
});
export type WorkloadRef = v.InferOutput<typeof WorkloadRef>;

const KeyRef = v.strictObject({ name: ObjectName, key: v.string(), optional: v.optional(v.boolean()) });

/** `outputKey` is `step.output`, or the output's name alone where only one step has it. */
const OutputRef = v.strictObject({ name: DnsLabel, outputKey: v.string() });
export type OutputRef = v.InferOutput<typeof OutputRef>;

/** What a fork's `expression` may use. */
export const FORK_FIELD = /\{\{\s*\.Service\.(Host|Port)\s*\}\}/g;

/** Exactly one is set. */
const ValueFrom = v.strictObject({
  configMap: v.optional(KeyRef),
  secret: v.optional(KeyRef),
  resource: v.optional(OutputRef),
  fork: v.optional(v.strictObject({ forkOf: WorkloadRef, expression: v.string() })),
});

export const EnvChange = v.strictObject({
  name: VariableName,
  /** Left out: the main container. */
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
  /** YAML or JSON as text, or the same in place. */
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

export interface SandboxWorkload {
  /** Its own name in the sandbox, or else that of the workload that it stands for. */
  name: string;
  type: "local" | "fork" | "virtual";
  of: WorkloadRef;
  /** Where `of` is in the spec. */
  specPath: [list: string, index: number, field: string];
}

export function workloadsOf({ local, forks, virtual }: SandboxSpec): SandboxWorkload[] {
  const named = (
    type: SandboxWorkload["type"],
    name: string | undefined,
    of: WorkloadRef,
    ...keys: SandboxWorkload["specPath"]
  ): SandboxWorkload => ({ name: name ?? of.name, type, of, specPath: keys });
  return [
    ...forks.map(({ name, forkOf }, index) => named("fork", name, forkOf, "forks", index, "forkOf")),
    ...local.map(({ name, from }, index) => named("local", name, from, "local", index, "from")),
    ...virtual.map(({ name, workload }, index) => named("virtual", name, workload, "virtual", index, "workload")),
  ];
}

export function describeWorkload({ kind, namespace, name }: WorkloadRef): string {
  return `${kind === "ArgoRollout" ? "Rollout" : kind} ${name}.${namespace}`;
}
