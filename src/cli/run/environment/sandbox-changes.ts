// Finds the workload, and the changes to its environment, when a command is given `--sandbox`.
import { posix } from "node:path";
import type { Cluster } from "../../../shared/kube/cluster.ts";
import { DEPLOYMENTS, type Workload } from "../../../shared/kube/objects.ts";
import { forkObjectName } from "../../../shared/protocol/sandbox/names.ts";
import type { StoredSandbox } from "../../../shared/protocol/sandbox/record.ts";
import {
  describeWorkload,
  type EnvChange,
  type FileChange,
  type LocalWorkloadSpec,
  type SandboxWorkload,
  workloadsOf,
} from "../../../shared/protocol/sandbox/spec.ts";
import { getExisting, WORKLOAD_KINDS } from "../../../shared/resources/workload/workloads.ts";
import { UserError, usageError } from "../../../shared/util/errors.ts";
import { suggest } from "../../../shared/util/suggest.ts";
import { type ChangeContext, envSourceOf } from "../../sandbox/variables.ts";
import type { EnvironmentChanges } from "./environment.ts";
import { type SourceWorkload, sourceFromWorkload } from "./source-workload.ts";

/**
 * Returns the sandbox's workload named `wanted`. Without a name, it is the only `local` workload, or else the only
 * workload.
 */
export function chooseSandboxWorkload({ name, spec }: StoredSandbox, wanted: string | undefined): SandboxWorkload {
  const all = workloadsOf(spec);
  const local = all.filter(({ type }) => type === "local");
  const [only, ...others] =
    wanted === undefined ? (local.length > 0 ? local : all) : all.filter((each) => each.name === wanted);
  if (only && others.length === 0) return only;
  const names = all.map((each) => each.name);
  if (only)
    throw usageError(`The sandbox ${name} has several workloads: ${names.join(", ")}.`, "Choose one with --workload.");
  throw new UserError(`The sandbox ${name} has no workload${wanted === undefined ? "s" : ` "${wanted}"`}.`, {
    hint: suggest(wanted ?? "", names),
  });
}

/**
 * Returns the workload to read the environment from. For a fork that is the fork itself, whose pod already has the
 * sandbox's changes. For the other types it is the original.
 */
export async function sandboxSourceWorkload(
  cluster: Cluster,
  sandbox: StoredSandbox,
  { type, name, of }: SandboxWorkload,
): Promise<SourceWorkload> {
  const [resource, object] =
    type === "fork" ? [DEPLOYMENTS, forkObjectName(sandbox.name, name)] : [WORKLOAD_KINDS[of.kind], of.name];
  return sourceFromWorkload(cluster, {
    resource,
    workload: await getExisting(cluster, resource, of.namespace, object),
  });
}

export function localSpecOf(
  { spec }: StoredSandbox,
  { type, specPath: [, index] }: SandboxWorkload,
): LocalWorkloadSpec | undefined {
  return type === "local" ? spec.local[index] : undefined;
}

/**
 * Returns the sandbox's changes to one container of a `local` workload. A change that names no container applies to the
 * main one.
 */
export async function sandboxChangesFor(
  cluster: Cluster,
  sandbox: StoredSandbox,
  workload: SandboxWorkload,
  container: { name: string; isMain: boolean },
): Promise<EnvironmentChanges> {
  const local = localSpecOf(sandbox, workload);
  const applies = (change: EnvChange | FileChange): boolean =>
    change.container === undefined ? container.isMain : change.container === container.name;
  const [env, files] = [local?.env.filter(applies) ?? [], local?.files.filter(applies) ?? []];

  const originals = new Map<string, Workload>();
  for (const { valueFrom } of [...env, ...files]) {
    const of = valueFrom?.fork?.forkOf;
    if (of)
      originals.set(describeWorkload(of), await getExisting(cluster, WORKLOAD_KINDS[of.kind], of.namespace, of.name));
  }
  const context: ChangeContext = { ...sandbox, originalOf: (of) => originals.get(describeWorkload(of)) };
  const noPort = (name: string): Error => new UserError(`The sandbox asks for a port of ${name}, which declares none.`);
  return {
    variables: env.map((each) => ({ name: each.name, source: envSourceOf(each, context, noPort) })),
    files: files.map((each) => ({ name: posix.resolve("/", each.path), source: envSourceOf(each, context, noPort) })),
  };
}
