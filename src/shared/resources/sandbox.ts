// The Kubernetes objects of a sandbox's parts. A part is a fork or a resource. Each part has a Service, which belongs
// to the sandbox's owner Service and in turn owns the part's other objects. The agent may delete Services, but no
// workloads or Secrets. This ownership lets it remove the parts anyway, in the order that it chooses.
import * as v from "valibot";
import { ROLE_LABEL } from "../kube/agent-constants.ts";
import { KubeObject, type Resource, resource } from "../kube/objects.ts";
import { SANDBOX_LABEL } from "../protocol/sandbox/names.ts";
import type { OwnerReference } from "./intercept/managed-objects.ts";

/** The label on the pods of a plugin's steps. Its value is `create` or `delete`. */
export const STEP_LABEL = "devtunnel/step";

/** The record in the annotation of a resource's Service. It is written once the Jobs of the delete steps exist. */
export const ResourceRecord = v.object({
  version: v.literal(1),
  name: v.string(),
  /** Resources are removed in the reverse order of their creation. */
  createdAt: v.string(),
  /** Each delete step is a suspended Job. A Role lets the agent read and resume exactly these Jobs. */
  deleteSteps: v.array(v.object({ name: v.string(), job: v.string() })),
});
export type ResourceRecord = v.InferOutput<typeof ResourceRecord>;

const Job = v.looseObject({
  ...KubeObject.entries,
  spec: v.looseObject({ suspend: v.optional(v.boolean()) }),
  status: v.optional(
    v.looseObject({
      conditions: v.nullish(
        v.array(v.looseObject({ type: v.string(), status: v.string(), message: v.optional(v.string()) })),
        () => [],
      ),
    }),
    () => ({}),
  ),
});
export type Job = v.InferOutput<typeof Job>;
export const JOBS: Resource<Job> = resource("batch/v1", "Job", "jobs", Job);

export function jobCondition(
  { status }: Job,
  type: "Complete" | "Failed",
): { message?: string | undefined } | undefined {
  return status.conditions.find((condition) => condition.type === type && condition.status === "True");
}

export function partLabels(sandbox: string, role: "fork" | "resource"): Record<string, string> {
  return { [ROLE_LABEL]: role, [SANDBOX_LABEL]: sandbox };
}

export function ownedByService({ name, uid }: { name: string; uid: string }): OwnerReference[] {
  return [{ apiVersion: "v1", kind: "Service", name, uid }];
}
