import * as v from "valibot";
import { OWNING_AGENT_LABEL, ROLE_LABEL } from "../../kube/agent-constants.ts";
import { type Cluster, hasStatus } from "../../kube/cluster.ts";
import { type KubeObject, type Pod, SERVICES } from "../../kube/objects.ts";
import { RoutingKey } from "../../net/routing/rule.ts";
import { UserError } from "../../util/errors.ts";
import { suggest } from "../../util/suggest.ts";
import { DnsLabel } from "./fields.ts";
import { resourceObjectName, SANDBOX_LABEL } from "./names.ts";
import { type OutputRef, SandboxSpec } from "./spec.ts";

// A sandbox is stored in an annotation of an anchor: a Service without address, selector or ports, one in each
// namespace that the sandbox uses. The agent may write Services anyway, so sandboxes need no further right. The anchor
// owns all else of the sandbox in its namespace, and what it says counts for that namespace alone.

export const RECORD_ANNOTATION = "devtunnel/record";

/** What is needed of a workload to find its Services and their ports. */
export const WorkloadShape = v.object({
  labels: v.record(v.string(), v.string()),
  /** Those of its containers' ports that have a name. */
  ports: v.record(v.string(), v.number()),
  /** Of a fork: changes when its pods do, so that callers' open connections do not stay with the old ones. */
  revision: v.optional(v.string()),
});
export type WorkloadShape = v.InferOutput<typeof WorkloadShape>;

export function shapeOf(labels: Record<string, string>, { containers, initContainers }: Pod["spec"]): WorkloadShape {
  const ports = [...initContainers, ...containers].flatMap((container) => container.ports);
  return {
    labels,
    ports: Object.fromEntries(ports.flatMap(({ name, containerPort }) => (name ? [[name, containerPort]] : []))),
  };
}

const CreatedResource = v.object({
  name: DnsLabel,
  /** Where its steps run. */
  namespace: DnsLabel,
  /** Each as `step.output`. */
  outputs: v.array(v.string()),
});

/** What a successful apply leaves. */
export const AppliedSandbox = v.object({
  spec: SandboxSpec,
  /** By the workload's name in the sandbox. A fork's has the original's labels, and its own ports. */
  shapes: v.record(v.string(), WorkloadShape),
  resources: v.array(CreatedResource),
  namespaces: v.array(DnsLabel),
  via: v.optional(v.string()),
  force: v.boolean(),
  updatedAt: v.string(),
  /** `user@machine`. */
  appliedBy: v.string(),
  /** The laptop that its `local` workloads go to, as the digest of that laptop's secret. */
  laptop: v.optional(v.string()),
});
export type AppliedSandbox = v.InferOutput<typeof AppliedSandbox>;

export const SandboxRecord = v.object({
  version: v.literal(1),
  /** Counts the writes. */
  revision: v.number(),
  name: DnsLabel,
  routingKey: RoutingKey,
  createdAt: v.string(),
  /** Missing until the first apply has succeeded. */
  applied: v.optional(AppliedSandbox),
  /** An apply is under way. Once this lapses, the agent removes whatever `applied` does not name. */
  lease: v.optional(v.object({ id: v.string(), holder: v.string(), until: v.string() })),
  /** It is being deleted. With `force`, also if a delete step fails. */
  ending: v.optional(v.object({ force: v.boolean() })),
});
export type SandboxRecord = v.InferOutput<typeof SandboxRecord>;

export type StoredSandbox = Pick<SandboxRecord, "name" | "routingKey" | "createdAt"> & AppliedSandbox;

/** Throws for a record that this release cannot read. */
export function parseRecord<T>(schema: v.GenericSchema<unknown, T>, { metadata }: KubeObject): T {
  try {
    return v.parse(schema, JSON.parse(metadata.annotations[RECORD_ANNOTATION] ?? ""));
  } catch (cause) {
    const { name, namespace } = metadata;
    throw new UserError(`The record in the Service ${name}.${namespace} is damaged, or from a newer devtunnel.`, {
      hint: `Upgrade devtunnel and its agent, or run \`kubectl -n ${namespace} delete service ${name}\`.`,
      cause,
    });
  }
}

/** Reads a sandbox with the user's own credentials: from `namespace`, or else from any that they may list. */
export async function readSandbox(cluster: Cluster, namespace: string, name: string): Promise<StoredSandbox> {
  const labels = { [ROLE_LABEL]: "sandbox" };
  const isWanted = ({ metadata }: KubeObject): boolean => metadata.labels[SANDBOX_LABEL] === name;
  const near = await cluster.list(SERVICES, { namespace, labels });
  const anchors = near.some(isWanted)
    ? near
    : await cluster.list(SERVICES, { labels }).catch((error) => (hasStatus(error, 403) ? near : Promise.reject(error)));
  const anchor = anchors.find(isWanted);
  if (!anchor) {
    const names = anchors.flatMap(({ metadata }) => metadata.labels[SANDBOX_LABEL] ?? []);
    throw notFoundError("sandbox", name, names);
  }
  const { routingKey, createdAt, applied } = parseRecord(SandboxRecord, anchor);
  if (!applied) throw new UserError(`The sandbox ${name} is still being made.`);
  return { name, routingKey, createdAt, ...applied };
}

/** The names of the sandboxes that the agent in `keeper` has, as far as the user may see them. */
export async function sandboxNamesOfAgent(cluster: Cluster, keeper: string): Promise<string[]> {
  const labels = { [ROLE_LABEL]: "sandbox", [OWNING_AGENT_LABEL]: keeper };
  const anchors = await cluster
    .list(SERVICES, { labels })
    .catch(() => cluster.list(SERVICES, { namespace: keeper, labels }));
  return [...new Set(anchors.flatMap(({ metadata }) => metadata.labels[SANDBOX_LABEL] ?? []))];
}

export function notFoundError(noun: "sandbox" | "route group" | "plugin", name: string, known: string[]): UserError {
  const hint =
    suggest(name, [...new Set(known)]) ?? `Make one with \`devtunnel ${noun.replace(" ", "")} apply -f FILE\`.`;
  return new UserError(`There is no ${noun} "${name}".`, { hint, code: "not-found" });
}

/** The Secret and key that hold a resource's output. That Secret is in the namespace of each workload that names it. */
export function outputSecret(
  sandbox: Pick<StoredSandbox, "name" | "resources">,
  { name, outputKey }: OutputRef,
): { name: string; key: string } {
  const outputs = sandbox.resources.find((resource) => resource.name === name)?.outputs ?? [];
  const [key, ...others] = outputs.includes(outputKey)
    ? [outputKey]
    : outputs.filter((output) => output.slice(output.indexOf(".") + 1) === outputKey);
  if (key !== undefined && others.length === 0) return { name: resourceObjectName(sandbox.name, name), key };
  const problem = key === undefined ? "no output" : "more than one output";
  throw new UserError(`The resource ${name} has ${problem} "${outputKey}".`, { hint: suggest(outputKey, outputs) });
}
