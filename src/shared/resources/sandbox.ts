import * as v from "valibot";
import { ROLE_LABEL } from "../kube/agent-constants.ts";
import { KubeObject, type Resource, resource } from "../kube/objects.ts";
import { SANDBOX_LABEL } from "../protocol/sandbox/names.ts";
import type { OwnerReference } from "./intercept/managed-objects.ts";

// Each fork and each resource has a Service that the anchor owns, and that owns the rest of that part. So the agent,
// which may delete Services but no workload or Secret, can remove a part, and choose the order.

/** On the pods of a plugin's steps: `create` or `delete`. */
export const STEP_LABEL = "devtunnel/step";

/** Held by a resource's Service once its delete steps stand ready. */
export const ResourceRecord = v.object({
  version: v.literal(1),
  name: v.string(),
  /** The newest is removed first. */
  createdAt: v.string(),
  /** Suspended Jobs, which the agent may read and resume by name. */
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
