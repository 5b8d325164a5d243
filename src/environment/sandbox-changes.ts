import { posix } from "node:path";
import { UserError, usageError } from "../base/errors.ts";
import { suggest } from "../base/suggest.ts";
import type { Cluster } from "../kube/cluster.ts";
import { DEPLOYMENTS } from "../kube/objects.ts";
import { mainContainer } from "../sandbox/apply/fork.ts";
import { forkName } from "../sandbox/names.ts";
import { WORKLOAD_KINDS } from "../sandbox/originals.ts";
import { outputSecret, type StoredSandbox } from "../sandbox/record.ts";
import {
  describeWorkload,
  type EnvChange,
  type FileChange,
  type Local,
  type NamedWorkload,
  type WorkloadRef,
  workloadsOf,
} from "../sandbox/spec.ts";
import { FORK_FIELD } from "../sandbox/spec-checks.ts";
import type { Change, Changes } from "./changes.ts";
import { existing, type Subject, subjectOf } from "./subject.ts";

/** One of a sandbox's workloads: the one named, else its only local one, else its only one. */
export function workloadIn({ name, spec }: StoredSandbox, wanted: string | undefined): NamedWorkload {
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

/** A fork's own pod has the sandbox's changes already. The others stand for the original's. */
export async function sandboxSubject(
  cluster: Cluster,
  sandbox: StoredSandbox,
  { type, name, of }: NamedWorkload,
): Promise<Subject> {
  const [resource, object] =
    type === "fork" ? [DEPLOYMENTS, forkName(sandbox.name, name)] : [WORKLOAD_KINDS[of.kind], of.name];
  return subjectOf(cluster, { resource, workload: await existing(cluster, resource, of.namespace, object) });
}

export function localOf({ spec }: StoredSandbox, { type, keys: [, index] }: NamedWorkload): Local | undefined {
  return type === "local" ? spec.local[index] : undefined;
}

/** What the sandbox changes for one container of a local workload. A change that names no container is for the main one. */
export async function changesFor(
  cluster: Cluster,
  sandbox: StoredSandbox,
  workload: NamedWorkload,
  container: { name: string; isMain: boolean },
): Promise<Changes> {
  const local = localOf(sandbox, workload);
  const applies = (change: EnvChange | FileChange): boolean =>
    change.container === undefined ? container.isMain : change.container === container.name;

  async function sourceOf({
    operation,
    value = "",
    valueFrom = {},
  }: EnvChange | FileChange): Promise<Change["source"]> {
    const { configMap, secret, resource, fork } = valueFrom;
    if (operation === "delete") return undefined;
    if (configMap) return { valueFrom: { configMapKeyRef: { ...configMap, optional: configMap.optional ?? false } } };
    const keyRef = resource ? outputSecret(sandbox, resource) : secret;
    if (keyRef) return { valueFrom: { secretKeyRef: { ...keyRef, optional: secret?.optional ?? false } } };
    if (!fork) return { value };
    const address = await forkAddress(cluster, sandbox, fork.forkOf);
    return { value: fork.expression.replace(FORK_FIELD, (_, field: keyof typeof address) => address[field]()) };
  }

  const variables = (local?.env ?? [])
    .filter(applies)
    .map(async (each) => ({ name: each.name, source: await sourceOf(each) }));
  const files = (local?.files ?? [])
    .filter(applies)
    .map(async (each) => ({ name: posix.resolve("/", each.path), source: await sourceOf(each) }));
  const [changedVariables, changedFiles] = await Promise.all([Promise.all(variables), Promise.all(files)]);
  return { variables: changedVariables, files: changedFiles };
}

async function forkAddress(
  cluster: Cluster,
  sandbox: StoredSandbox,
  forkOf: WorkloadRef,
): Promise<Record<"Host" | "Port", () => string>> {
  const fork = workloadsOf(sandbox.spec).find(({ of }) => describeWorkload(of) === describeWorkload(forkOf));
  const original = await existing(cluster, WORKLOAD_KINDS[forkOf.kind], forkOf.namespace, forkOf.name);
  const port = mainContainer(original)?.ports[0]?.containerPort;
  return {
    Host: () => `${forkName(sandbox.name, fork?.name ?? "")}.${forkOf.namespace}.svc`,
    Port() {
      if (port === undefined)
        throw new UserError(`The sandbox asks for a port of ${forkOf.name}, which declares none.`);
      return String(port);
    },
  };
}
