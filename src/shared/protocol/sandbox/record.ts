// How a sandbox is stored. Its record is JSON in an annotation of an owner Service, which is a Service with no address,
// selector or ports. The agent may write Services anyway, so sandboxes need no extra permission.
//
// There is one owner Service in each namespace that the sandbox uses. It owns the sandbox's other objects in that
// namespace, and its record has authority over that namespace only.
import * as v from "valibot";
import { OWNING_AGENT_LABEL, ROLE_LABEL } from "../../kube/agent-constants.ts";
import { type Cluster, unlessForbidden } from "../../kube/cluster.ts";
import { type KubeObject, type Pod, SERVICES } from "../../kube/objects.ts";
import { RoutingKey } from "../../net/routing/rule.ts";
import { logIgnored } from "../../util/debug-log.ts";
import { UserError } from "../../util/errors.ts";
import { suggest } from "../../util/suggest.ts";
import { DnsLabel } from "./fields.ts";
import { resourceObjectName, SANDBOX_LABEL } from "./names.ts";
import { type OutputRef, SandboxSpec } from "./spec.ts";

export const RECORD_ANNOTATION = "devtunnel/record";

/** A workload's shape: the facts about its pods that are needed to find its Services and their target ports. */
export const WorkloadShape = v.object({
  labels: v.record(v.string(), v.string()),
  /** The numbers of the named container ports, by name. */
  ports: v.record(v.string(), v.number()),
  /**
   * Set only for a fork. It changes with the fork's pods, so that callers' open connections do not stay on the old
   * ones.
   */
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
  /** The namespace in which the resource's steps run. */
  namespace: DnsLabel,
  /** The names of the resource's outputs, each written as `step.output`. */
  outputs: v.array(v.string()),
});

/** The state that a successful apply commits. */
export const AppliedSandbox = v.object({
  spec: SandboxSpec,
  /**
   * The shapes, by the workload's name in the sandbox. A fork's shape has the original's labels and the fork's own
   * ports.
   */
  shapes: v.record(v.string(), WorkloadShape),
  resources: v.array(CreatedResource),
  namespaces: v.array(DnsLabel),
  via: v.optional(v.string()),
  force: v.boolean(),
  updatedAt: v.string(),
  /** Who applied the sandbox, as `user@machine`. */
  appliedBy: v.string(),
  /** The laptop that serves the `local` workloads, identified by the digest of its secret. */
  laptop: v.optional(v.string()),
});
export type AppliedSandbox = v.InferOutput<typeof AppliedSandbox>;

export const SandboxRecord = v.object({
  version: v.literal(1),
  /** Increases by one with each write, which tells the agent when its cache has caught up. */
  revision: v.number(),
  name: DnsLabel,
  routingKey: RoutingKey,
  createdAt: v.string(),
  /** The last commit. It is absent until the first apply has succeeded. */
  applied: v.optional(AppliedSandbox),
  /** Present while an apply is in progress. When it expires, the agent removes whatever `applied` does not name. */
  lease: v.optional(v.object({ id: v.string(), holder: v.string(), until: v.string() })),
  /** Present while the sandbox is being deleted. With `force`, the deletion continues even if a delete step fails. */
  ending: v.optional(v.object({ force: v.boolean() })),
});
export type SandboxRecord = v.InferOutput<typeof SandboxRecord>;

export type StoredSandbox = Pick<SandboxRecord, "name" | "routingKey" | "createdAt"> & AppliedSandbox;

/** Parses the record in an object's annotation. Throws if it is damaged, or was written by a newer release. */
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

/**
 * Reads a sandbox with the user's own credentials, without the agent. It looks in `namespace` first, and then in all
 * namespaces if the user may list Services across the cluster.
 */
export async function readSandbox(cluster: Cluster, namespace: string, name: string): Promise<StoredSandbox> {
  const labels = { [ROLE_LABEL]: "sandbox" };
  const isWanted = ({ metadata }: KubeObject): boolean => metadata.labels[SANDBOX_LABEL] === name;
  const inNamespace = await cluster.list(SERVICES, { namespace, labels });
  const owners = inNamespace.some(isWanted)
    ? inNamespace
    : ((await unlessForbidden(cluster.list(SERVICES, { labels }))) ?? inNamespace);
  const owner = owners.find(isWanted);
  if (!owner) {
    const names = owners.flatMap(({ metadata }) => metadata.labels[SANDBOX_LABEL] ?? []);
    throw notFoundError("sandbox", name, names);
  }
  const { routingKey, createdAt, applied } = parseRecord(SandboxRecord, owner);
  if (!applied) throw new UserError(`The sandbox ${name} is still being made.`);
  return { name, routingKey, createdAt, ...applied };
}

/**
 * Returns the names of the sandboxes of the agent in `agentNamespace`. If the user cannot list Services across the
 * cluster, only that namespace is searched.
 */
export async function sandboxNamesOfAgent(cluster: Cluster, agentNamespace: string): Promise<string[]> {
  const labels = { [ROLE_LABEL]: "sandbox", [OWNING_AGENT_LABEL]: agentNamespace };
  const owners = await cluster.list(SERVICES, { labels }).catch((error: unknown) => {
    logIgnored("listing the sandboxes of all namespaces", error);
    return cluster.list(SERVICES, { namespace: agentNamespace, labels });
  });
  return [...new Set(owners.flatMap(({ metadata }) => metadata.labels[SANDBOX_LABEL] ?? []))];
}

export function notFoundError(noun: "sandbox" | "route group" | "plugin", name: string, known: string[]): UserError {
  const hint =
    suggest(name, [...new Set(known)]) ?? `Make one with \`devtunnel ${noun.replace(" ", "")} apply -f FILE\`.`;
  return new UserError(`There is no ${noun} "${name}".`, { hint, code: "not-found" });
}

/**
 * Returns the Secret and key that hold a resource's output. The Secret exists in the namespace of every workload that
 * refers to the output.
 */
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
