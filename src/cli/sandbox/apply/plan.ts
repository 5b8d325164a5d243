// Works out what an apply has to create, and checks it against the cluster. Nothing here writes to the cluster.

import { isDeepStrictEqual } from "node:util";
import { SHARED_AGENT_NAMESPACE } from "../../../shared/kube/agent-constants.ts";
import { type Cluster, type ResourceAccess, unlessForbidden } from "../../../shared/kube/cluster.ts";
import type { Workload } from "../../../shared/kube/objects.ts";
import type { SandboxDraft } from "../../../shared/protocol/sandbox/calls.ts";
import { shortDigest } from "../../../shared/protocol/sandbox/names.ts";
import { type AppliedSandbox, outputSecret, shapeOf } from "../../../shared/protocol/sandbox/record.ts";
import {
  describeWorkload,
  type SandboxResource,
  type SandboxSpec,
  type WorkloadRef,
  workloadsOf,
} from "../../../shared/protocol/sandbox/spec.ts";
import {
  missingPermissions,
  missingPermissionsError,
  permissionsOf,
  policyRule,
} from "../../../shared/resources/install/permissions.ts";
import { roleOf } from "../../../shared/resources/intercept/managed-objects.ts";
import { workloadWithoutSidecar } from "../../../shared/resources/router/sidecar.ts";
import { suggestObject, WORKLOAD_KINDS } from "../../../shared/resources/workload/workloads.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { suggest } from "../../../shared/util/suggest.ts";
import { findPlugin, outputsOf, paramsOf } from "../plugins.ts";
import { changesOf } from "../sandbox-file.ts";
import { type FieldErrorFactory, type SpecFile, underField } from "../spec-file.ts";
import { type ForkPlan, planFork } from "./fork.ts";
import type { ResourcePlan } from "./step-job.ts";

export interface ApplyPlan {
  draft: Omit<SandboxDraft, "via" | "force">;
  /** The resources that the sandbox does not have yet, in the order in which to create them. */
  newResources: ResourcePlan[];
  /** The resources whose outputs must be copied, because a workload in another namespace refers to them. */
  outputCopies: { from: AppliedSandbox["resources"][number]; namespace: string }[];
  /** Plans the forks. Their pods get the routing key, which is known only once the agent has granted the lease. */
  forks(routingKey: string): ForkPlan[];
}

interface PlanContext {
  /** Undefined if the profile has no Kubernetes credentials. The plan then cannot have forks or new resources. */
  cluster: Cluster | undefined;
  /** The namespace that the command runs in, from its flags or profile. */
  namespace: string;
  previous: AppliedSandbox | undefined;
}

/** Plans an apply. It throws for every mistake that reading the cluster can reveal, before anything is changed. */
export async function planApply(declared: SpecFile<SandboxSpec>, context: PlanContext): Promise<ApplyPlan> {
  const { name, spec, fieldError } = declared;
  const workloads = workloadsOf(spec);
  const originals = new Map<string, Workload>();
  const shapes: SandboxDraft["shapes"] = {};
  for (const { name, type, of, specPath: keys } of workloads) {
    if (!context.cluster) break;
    const reading = readOriginal(context.cluster, of, underField(fieldError, ...keys));
    const original = await (type === "fork" ? reading : unlessForbidden(reading));
    if (!original) continue;
    originals.set(describeWorkload(of), original);
    shapes[name] = shapeOf(original.spec.template.metadata.labels, original.spec.template.spec);
  }

  const namespaces = [...workloads.map(({ of }) => of.namespace), context.namespace];
  const newResources: ResourcePlan[] = [];
  const resources: SandboxDraft["resources"] = [];
  for (const [index, resource] of spec.resources.entries()) {
    const resourceError = underField(fieldError, "resources", index);
    const created = previouslyCreated(resource, context.previous, resourceError);
    if (created) {
      resources.push(created);
      continue;
    }
    const plan = await planResource(resource, context, namespaces, resourceError);
    resources.push({ name: plan.name, namespace: plan.namespace, outputs: outputsOf(plan.steps) });
    newResources.push(plan);
  }
  const outputCopies = checkOutputs(declared, resources);

  const originalOf = (forkOf: WorkloadRef): Workload | undefined => originals.get(describeWorkload(forkOf));
  const forks = (routingKey: string): ForkPlan[] =>
    spec.forks.map((fork, index) => {
      const original = originalOf(fork.forkOf);
      if (!original) throw noCredentialsError("Forks");
      return planFork(
        original,
        fork,
        { name, spec, routingKey, resources, originalOf },
        underField(fieldError, "forks", index),
      );
    });
  for (const fork of forks("")) shapes[fork.workload] = { ...fork.shape, revision: shortDigest(fork.spec) };

  const used = [...new Set([...workloads.map(({ of }) => of.namespace), ...resources.map((each) => each.namespace)])];
  const draft = { spec, shapes, resources, namespaces: used.length > 0 ? used : [context.namespace] };
  const plan = { draft, newResources, outputCopies, forks };
  const missing = context.cluster ? await missingPermissions(context.cluster, requiredPermissions(plan)) : [];
  if (missing.length > 0)
    throw missingPermissionsError("apply the sandbox", missing, "Kubernetes' own admin role has all that it takes.");
  return plan;
}

/** Reads the original workload that a sandbox refers to. `fieldError` reports on the field that names it. */
async function readOriginal(
  cluster: Cluster,
  { kind, namespace, name }: WorkloadRef,
  fieldError: FieldErrorFactory,
): Promise<Workload> {
  const resource = WORKLOAD_KINDS[kind];
  const workload = await cluster.get(resource, namespace, name);
  if (workload && roleOf(workload)) throw fieldError(["name"], `names a ${kind} of devtunnel's own`);
  if (workload) return workloadWithoutSidecar(workload);
  const hint = await suggestObject(cluster, resource, namespace, name);
  throw fieldError(["name"], `is "${name}", and the namespace ${namespace} has no such ${kind}`, hint);
}

export function noCredentialsError(what: string): UserError {
  return new UserError(`${what} are made with your own Kubernetes credentials, and this profile has none.`, {
    hint: "Add kubeContext to the profile, or use one of the type PortForward.",
  });
}

/**
 * Returns the resource if an earlier apply created it. Throws if its spec has changed since, because creating it again
 * would lose its data, and a mere edit of the file should not cause that.
 */
function previouslyCreated(
  resource: SandboxResource,
  previous: AppliedSandbox | undefined,
  fieldError: FieldErrorFactory,
): AppliedSandbox["resources"][number] | undefined {
  const before = previous?.spec.resources.find(({ name }) => name === resource.name);
  if (before && !isDeepStrictEqual({ ...before }, { ...resource })) {
    throw fieldError(
      [],
      "cannot change once it is made",
      "Give it another name to replace it, or delete the sandbox first.",
    );
  }
  return previous?.resources.find(({ name }) => name === resource.name);
}

async function planResource(
  resource: SandboxResource,
  { cluster, namespace }: PlanContext,
  namespaces: string[],
  fieldError: FieldErrorFactory,
): Promise<ResourcePlan> {
  if (!cluster) throw noCredentialsError("Resources");
  const { spec: steps } = await findPlugin(
    cluster,
    [namespace, ...namespaces, SHARED_AGENT_NAMESPACE],
    resource.plugin,
  ).catch((error: unknown) => {
    if (!(error instanceof UserError) || error.code !== "not-found") throw error;
    throw fieldError(["plugin"], `is "${resource.plugin}", and there is no such plugin`, error.hint);
  });
  const params = paramsOf(steps);
  const unknown = Object.keys(resource.params).find((name) => !params.includes(name));
  const missing = params.find((name) => !Object.hasOwn(resource.params, name));
  if (missing !== undefined && unknown !== undefined) {
    throw fieldError(["params", unknown], `is no parameter of ${resource.plugin}`, suggest(unknown, params));
  }
  if (missing !== undefined) throw fieldError(["params"], `needs "${missing}", which ${resource.plugin} asks for`);
  return { ...resource, steps, namespace: steps.runner.namespace ?? namespaces[0] ?? namespace };
}

/** Checks each reference to a resource's output, and returns the outputs that must be copied to another namespace. */
function checkOutputs(
  { name, spec, fieldError }: SpecFile<SandboxSpec>,
  resources: AppliedSandbox["resources"],
): ApplyPlan["outputCopies"] {
  const outputCopies = new Map<string, ApplyPlan["outputCopies"][number]>();
  for (const { change, of, keys } of changesOf(spec)) {
    const reference = change.valueFrom?.resource;
    const from = resources.find((resource) => resource.name === reference?.name);
    if (!reference || !from) continue;
    try {
      outputSecret({ name, resources }, reference);
    } catch {
      const hint = suggest(reference.outputKey, from.outputs);
      throw fieldError([...keys, "valueFrom", "resource", "outputKey"], `must name one output of ${from.name}`, hint);
    }
    if (from.namespace !== of.namespace)
      outputCopies.set(`${from.name}/${of.namespace}`, { from, namespace: of.namespace });
  }
  return [...outputCopies.values()];
}

function requiredPermissions({ draft, newResources }: ApplyPlan): ResourceAccess[] {
  const forFork = [
    policyRule("", ["services"], ["create"]),
    policyRule("apps", ["deployments"], ["create", "patch"]),
    policyRule("", ["pods"], ["list"]),
  ];
  return [
    ...draft.spec.forks.flatMap(({ forkOf }) => permissionsOf(forFork, forkOf.namespace)),
    ...newResources.flatMap(({ steps, namespace }) => {
      const rules = [
        policyRule("", ["services", "secrets"], ["create", "patch"]),
        policyRule("batch", ["jobs"], ["create", "patch", "delete"]),
        ...(outputsOf(steps).length > 0 ? [policyRule("", ["pods/exec"], ["get"])] : []),
        ...(steps.delete.length > 0
          ? [policyRule("rbac.authorization.k8s.io", ["roles", "rolebindings"], ["create"])]
          : []),
      ];
      return permissionsOf(rules, namespace);
    }),
  ];
}
