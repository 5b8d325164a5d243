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
import { UserError } from "../../../shared/util/errors.ts";
import { suggest } from "../../../shared/util/suggest.ts";
import { readOriginal } from "../originals.ts";
import { findPlugin, outputsOf, paramsOf } from "../plugins.ts";
import { changesOf } from "../sandbox-file.ts";
import { type FieldErrorFactory, type SpecFile, underField } from "../spec-file.ts";
import { type ForkPlan, planFork } from "./fork.ts";
import type { ResourcePlan } from "./step-job.ts";

export interface ApplyPlan {
  draft: Omit<SandboxDraft, "via" | "force">;
  /** Those that the sandbox does not have yet, in order. */
  newResources: ResourcePlan[];
  /** The outputs that workloads need in a namespace other than the one where they are made. */
  outputCopies: { from: AppliedSandbox["resources"][number]; namespace: string }[];
  forks(routingKey: string): ForkPlan[];
}

interface PlanContext {
  /** Missing where the profile has no Kubernetes credentials, and then there are no forks or new resources. */
  cluster: Cluster | undefined;
  /** The command's own. */
  namespace: string;
  previous: AppliedSandbox | undefined;
}

/** Finds all that is wrong with a sandbox before anything is changed, as far as reading can. */
export async function planApply(declared: SpecFile<SandboxSpec>, surroundings: PlanContext): Promise<ApplyPlan> {
  const { name, spec, fieldError: fault } = declared;
  const workloads = workloadsOf(spec);
  const originals = new Map<string, Workload>();
  const shapes: SandboxDraft["shapes"] = {};
  for (const { name, type, of, specPath: keys } of workloads) {
    if (!surroundings.cluster) break;
    const reading = readOriginal(surroundings.cluster, of, underField(fault, ...keys));
    const original = await (type === "fork" ? reading : unlessForbidden(reading));
    if (!original) continue;
    originals.set(describeWorkload(of), original);
    shapes[name] = shapeOf(original.spec.template.metadata.labels, original.spec.template.spec);
  }

  const places = [...workloads.map(({ of }) => of.namespace), surroundings.namespace];
  const newResources: ResourcePlan[] = [];
  const resources: SandboxDraft["resources"] = [];
  for (const [index, resource] of spec.resources.entries()) {
    const here = underField(fault, "resources", index);
    const made = previouslyCreated(resource, surroundings.previous, here);
    if (made) {
      resources.push(made);
      continue;
    }
    const plan = await planResource(resource, surroundings, places, here);
    resources.push({ name: plan.name, namespace: plan.namespace, outputs: outputsOf(plan.steps) });
    newResources.push(plan);
  }
  const shares = checkOutputs(declared, resources);

  const originalOf = (forkOf: WorkloadRef): Workload | undefined => originals.get(describeWorkload(forkOf));
  const forks = (routingKey: string): ForkPlan[] =>
    spec.forks.map((fork, index) => {
      const original = originalOf(fork.forkOf);
      if (!original) throw noCredentialsError("Forks");
      return planFork(
        original,
        fork,
        { name, spec, routingKey, resources, originalOf },
        underField(fault, "forks", index),
      );
    });
  for (const fork of forks("")) shapes[fork.workload] = { ...fork.shape, revision: shortDigest(fork.spec) };

  const used = [...new Set([...workloads.map(({ of }) => of.namespace), ...resources.map((each) => each.namespace)])];
  const draft = { spec, shapes, resources, namespaces: used.length > 0 ? used : [surroundings.namespace] };
  const plan = { draft, newResources, outputCopies: shares, forks };
  const missing = surroundings.cluster ? await missingPermissions(surroundings.cluster, requiredPermissions(plan)) : [];
  if (missing.length > 0)
    throw missingPermissionsError("apply the sandbox", missing, "Kubernetes' own admin role has all that it takes.");
  return plan;
}

export function noCredentialsError(what: string): UserError {
  return new UserError(`${what} are made with your own Kubernetes credentials, and this profile has none.`, {
    hint: "Add kubeContext to the profile, or use one of the type PortForward.",
  });
}

/** Making a resource again would lose what it holds, so that takes more than an edit. */
function previouslyCreated(
  resource: SandboxResource,
  previous: AppliedSandbox | undefined,
  fault: FieldErrorFactory,
): AppliedSandbox["resources"][number] | undefined {
  const before = previous?.spec.resources.find(({ name }) => name === resource.name);
  if (before && !isDeepStrictEqual({ ...before }, { ...resource })) {
    throw fault(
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
  places: string[],
  fault: FieldErrorFactory,
): Promise<ResourcePlan> {
  if (!cluster) throw noCredentialsError("Resources");
  const { spec: steps } = await findPlugin(
    cluster,
    [namespace, ...places, SHARED_AGENT_NAMESPACE],
    resource.plugin,
  ).catch((error: unknown) => {
    if (!(error instanceof UserError) || error.code !== "not-found") throw error;
    throw fault(["plugin"], `is "${resource.plugin}", and there is no such plugin`, error.hint);
  });
  const params = paramsOf(steps);
  const unknown = Object.keys(resource.params).find((name) => !params.includes(name));
  const missing = params.find((name) => !Object.hasOwn(resource.params, name));
  if (missing !== undefined && unknown !== undefined) {
    throw fault(["params", unknown], `is no parameter of ${resource.plugin}`, suggest(unknown, params));
  }
  if (missing !== undefined) throw fault(["params"], `needs "${missing}", which ${resource.plugin} asks for`);
  return { ...resource, steps, namespace: steps.runner.namespace ?? places[0] ?? namespace };
}

function checkOutputs(
  { name, spec, fieldError: fault }: SpecFile<SandboxSpec>,
  resources: AppliedSandbox["resources"],
): ApplyPlan["outputCopies"] {
  const shares = new Map<string, ApplyPlan["outputCopies"][number]>();
  for (const { change, of, keys } of changesOf(spec)) {
    const reference = change.valueFrom?.resource;
    const from = resources.find((resource) => resource.name === reference?.name);
    if (!reference || !from) continue;
    try {
      outputSecret({ name, resources }, reference);
    } catch {
      const hint = suggest(reference.outputKey, from.outputs);
      throw fault([...keys, "valueFrom", "resource", "outputKey"], `must name one output of ${from.name}`, hint);
    }
    if (from.namespace !== of.namespace) shares.set(`${from.name}/${of.namespace}`, { from, namespace: of.namespace });
  }
  return [...shares.values()];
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
