// Reads the file of a sandbox or route group, and makes the checks that involve several fields at once.
import { RouteGroupSpec } from "../../shared/protocol/sandbox/route-group.ts";
import {
  describeWorkload,
  type EnvChange,
  type FileChange,
  FORK_FIELD,
  SandboxSpec,
  type WorkloadRef,
  workloadsOf,
} from "../../shared/protocol/sandbox/spec.ts";
import { suggest } from "../../shared/util/suggest.ts";
import type { KeyPath } from "../../shared/util/yaml/schema-issues.ts";
import { parsePatch } from "./patches.ts";
import {
  type FieldErrorFactory,
  namesWithPaths,
  readSpecFile,
  requireUniqueNames,
  type SpecFile,
  underField,
} from "./spec-file.ts";

interface Change {
  change: EnvChange | FileChange;
  /** The workload whose variable or file is changed. */
  of: WorkloadRef;
  keys: KeyPath;
}

/** Reads a sandbox's file, and makes every check that needs no cluster. */
export async function readSandboxFile(path: string, setFlags: string[]): Promise<SpecFile<SandboxSpec>> {
  const declared = await readSpecFile(path, setFlags, SandboxSpec);
  const { spec, fieldError } = declared;
  const workloads = workloadsOf(spec);
  const once = "A sandbox may list each workload only once.";
  requireUniqueNames(
    workloads.map(({ of, specPath: keys }) => ({ name: describeWorkload(of), keys })),
    fieldError,
    once,
  );
  requireUniqueNames(
    workloads.map(({ name, specPath: keys }) => ({ name, keys: keys.slice(0, 2) })),
    fieldError,
    "Give it a name of its own.",
  );
  requireUniqueNames(namesWithPaths(spec.resources, "resources"), fieldError);
  requireUniqueNames(
    namesWithPaths(spec.defaultRouteGroup?.endpoints ?? [], "defaultRouteGroup", "endpoints"),
    fieldError,
  );
  for (const [index, { mappings }] of spec.local.entries()) {
    const ports = mappings.map(({ port }, at) => ({
      name: String(port),
      keys: ["local", index, "mappings", at, "port"],
    }));
    requireUniqueNames(ports, fieldError);
  }
  for (const [index, { customizations }] of spec.forks.entries()) {
    if (customizations.patch)
      parsePatch(customizations.patch, underField(fieldError, "forks", index, "customizations", "patch"));
  }
  for (const { change, keys } of changesOf(spec)) checkChange(spec, change, underField(fieldError, ...keys));
  return declared;
}

export async function readRouteGroupFile(path: string, setFlags: string[]): Promise<SpecFile<RouteGroupSpec>> {
  const declared = await readSpecFile(path, setFlags, RouteGroupSpec);
  requireUniqueNames(namesWithPaths(declared.spec.endpoints, "endpoints"), declared.fieldError);
  return declared;
}

/** Lists every variable and file that the sandbox sets or deletes, with its path in the spec. */
export function changesOf({ forks, local }: SandboxSpec): Change[] {
  const each = (changes: Change["change"][], of: WorkloadRef, ...keys: KeyPath): Change[] =>
    changes.map((change, index) => ({ change, of, keys: [...keys, index] }));
  return [
    ...forks.flatMap((fork, index) =>
      each(fork.customizations.env, fork.forkOf, "forks", index, "customizations", "env"),
    ),
    ...local.flatMap(({ env, from }, index) => each(env, from, "local", index, "env")),
    ...local.flatMap(({ files, from }, index) => each(files, from, "local", index, "files")),
  ];
}

function checkChange(
  spec: SandboxSpec,
  { operation, value, valueFrom }: Change["change"],
  fieldError: FieldErrorFactory,
): void {
  if (operation === "delete" && (value || valueFrom)) throw fieldError([], "deletes, so it can have no value");
  if (!valueFrom) return;
  if (value) throw fieldError(["valueFrom"], 'cannot stand beside "value"');
  if (Object.values(valueFrom).filter(Boolean).length !== 1) {
    throw fieldError(["valueFrom"], 'needs exactly one of "configMap", "secret", "resource" and "fork"');
  }
  const { resource, fork } = valueFrom;
  const resources = spec.resources.map(({ name }) => name);
  if (resource && !resources.includes(resource.name)) {
    const hint = suggest(resource.name, resources) ?? "Declare it under spec.resources.";
    throw fieldError(["valueFrom", "resource", "name"], "names no resource of this sandbox", hint);
  }
  if (fork && !spec.forks.some(({ forkOf }) => describeWorkload(forkOf) === describeWorkload(fork.forkOf))) {
    throw fieldError(["valueFrom", "fork", "forkOf"], "names a workload that this sandbox does not fork");
  }
  if (fork?.expression.replace(FORK_FIELD, "").includes("{{")) {
    throw fieldError(["valueFrom", "fork", "expression"], "may use only {{.Service.Host}} and {{.Service.Port}}");
  }
}
