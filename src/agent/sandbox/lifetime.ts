import { expiryOf } from "../../shared/protocol/sandbox/fields.ts";
import type { AppliedSandbox, SandboxRecord } from "../../shared/protocol/sandbox/record.ts";
import type { RouteGroupRecord } from "../../shared/protocol/sandbox/route-group.ts";
import type { OwnerService } from "./records.ts";

export type SandboxOwnerService = OwnerService<SandboxRecord>;

export function isLeased({ lease }: SandboxRecord): boolean {
  return lease !== undefined && Date.parse(lease.until) > Date.now();
}

export function sandboxExpiry({ applied, createdAt }: SandboxRecord): Date | undefined {
  return applied && expiryOf(applied.spec.ttl, { createdAt, updatedAt: applied.updatedAt });
}

/** It was deleted, or its time is up. An apply that is under way may still give it more. */
export function isBeingDeleted(record: SandboxRecord): boolean {
  return (
    record.ending !== undefined || (!isLeased(record) && (sandboxExpiry(record)?.getTime() ?? Infinity) <= Date.now())
  );
}

/** What the anchor's namespace should have of the sandbox, if anything. */
export function desiredState({ namespace, record }: SandboxOwnerService): AppliedSandbox | undefined {
  return !isBeingDeleted(record) && record.applied?.namespaces.includes(namespace) ? record.applied : undefined;
}

/** Of one sandbox's anchors, the record that was applied last. */
export function latestRecord(anchors: SandboxOwnerService[]): SandboxRecord | undefined {
  const appliedAt = ({ record }: SandboxOwnerService): string => record.applied?.updatedAt ?? "";
  return anchors.toSorted((a, b) => appliedAt(a).localeCompare(appliedAt(b))).at(-1)?.record;
}

export function hasGroupExpired(group: RouteGroupRecord): boolean {
  return (expiryOf(group.spec.ttl, group)?.getTime() ?? Infinity) <= Date.now();
}
