import * as v from "valibot";
import { type Api, Nothing } from "../../util/rpc.ts";
import { Via } from "../tunnel/messages.ts";
import { DnsLabel } from "./fields.ts";
import { AppliedSandbox } from "./record.ts";
import { RouteGroupSpec } from "./route-group.ts";

// What a command asks of the agent about sandboxes and route groups. These calls travel inside the tunnel's call
// `sandboxes`, so a daemon passes them on unread. Each is safe to repeat, and fields are only ever added.

const Strings = v.record(v.string(), v.string());
const Status = v.object({
  ready: v.boolean(),
  /** `Ready`, `NotReady`, `Applying`, `Deleting` or `DeleteFailed`. */
  reason: v.string(),
  message: v.string(),
});

const CommonReport = v.object({
  name: v.string(),
  routingKey: v.string(),
  createdAt: v.string(),
  updatedAt: v.string(),
  expiresAt: v.optional(v.string()),
  appliedBy: v.string(),
  spec: v.looseObject({ description: v.optional(v.string()), labels: v.optional(Strings) }),
  endpoints: v.array(v.object({ name: v.string(), target: v.string() })),
  status: Status,
});

export const WorkloadReport = v.object({
  name: v.string(),
  /** `fork`, `local` or `virtual`. */
  type: v.string(),
  of: v.object({ kind: v.string(), namespace: v.string(), name: v.string() }),
  /** Why it is not ready. */
  problem: v.optional(v.string()),
  routes: v.array(
    v.object({
      service: v.string(),
      namespace: v.string(),
      port: v.number(),
      /** The workload's port behind it. */
      targetPort: v.number(),
      to: v.string(),
      state: v.string(),
      matched: v.number(),
    }),
  ),
});
export type WorkloadReport = v.InferOutput<typeof WorkloadReport>;

export const SandboxReport = v.object({
  ...CommonReport.entries,
  /** Its `local` workloads go to the laptop that asks. */
  mine: v.boolean(),
  workloads: v.array(WorkloadReport),
  resources: v.array(v.object({ name: v.string(), outputs: v.array(v.string()) })),
});
export type SandboxReport = v.InferOutput<typeof SandboxReport>;

export const RouteGroupReport = v.object({ ...CommonReport.entries, sandboxes: v.array(v.string()) });
export type RouteGroupReport = v.InferOutput<typeof RouteGroupReport>;

const Named = v.object({ name: DnsLabel });
const Leased = v.object({ name: DnsLabel, lease: v.pipe(v.string(), v.maxLength(64)) });
const Warnings = v.object({ warnings: v.array(v.string()) });
const Page = v.object({ after: v.optional(v.string(), "") });

/** `shapes` may lack those of workloads that the user cannot read: the agent then goes by their pods. */
export const SandboxDraft = v.object({
  ...v.pick(AppliedSandbox, ["spec", "shapes", "resources", "namespaces", "force"]).entries,
  via: v.optional(Via),
});
export type SandboxDraft = v.InferOutput<typeof SandboxDraft>;

export const SANDBOX_API = {
  /** Checks the draft against the cluster, and takes the sandbox's lease. `forkLabels` are each fork's pod labels. */
  begin: {
    params: v.object({
      ...Leased.entries,
      draft: SandboxDraft,
      forkLabels: v.record(v.string(), Strings),
      /** The `updatedAt` of the commit that the draft was planned from. */
      after: v.optional(v.string()),
    }),
    result: v.object({
      ...Warnings.entries,
      routingKey: v.string(),
      agentNamespace: v.string(),
      /** How long the lease lasts unless it is renewed. */
      leaseMs: v.number(),
      /** The uid of the anchor in each namespace. */
      anchors: Strings,
      shapes: AppliedSandbox.entries.shapes,
    }),
  },
  renew: { params: Leased, result: Nothing },
  /** Answers once the draft's routes work and it is stored. */
  commit: {
    params: v.object({ ...Leased.entries, draft: SandboxDraft, forksAreReady: v.boolean() }),
    result: Warnings,
  },
  /** Gives the lease up, and removes all that the last commit does not name. Without `wait`, after answering. */
  finish: { params: v.object({ ...Leased.entries, wait: v.boolean() }), result: Warnings },
  delete: { params: v.object({ name: DnsLabel, force: v.boolean(), wait: v.boolean() }), result: Warnings },
  get: { params: Named, result: SandboxReport },
  /** The last commit, if there was one. */
  stored: { params: Named, result: v.object({ applied: v.optional(AppliedSandbox) }) },
  /** By name, until a page is empty. */
  list: { params: Page, result: v.array(SandboxReport) },

  applyGroup: {
    params: v.object({ name: DnsLabel, namespace: DnsLabel, spec: RouteGroupSpec }),
    result: RouteGroupReport,
  },
  getGroup: { params: Named, result: RouteGroupReport },
  listGroups: { params: Page, result: v.array(RouteGroupReport) },
  deleteGroup: { params: Named, result: Nothing },
} satisfies Api;

type Calls = typeof SANDBOX_API;

export type SandboxCallResult<M extends keyof Calls> = v.InferOutput<Calls[M]["result"]>;

export type SandboxCall = <M extends keyof Calls>(
  method: M,
  params: v.InferInput<Calls[M]["params"]>,
  onProgress?: (text: string) => void,
) => Promise<SandboxCallResult<M>>;

/** Typed calls over whatever delivers an envelope to the agent. */
export function sandboxCalls(
  send: (envelope: { method: string; params: unknown }, onProgress?: (text: string) => void) => Promise<unknown>,
): SandboxCall {
  return async (method, params, onProgress) =>
    v.parse(SANDBOX_API[method].result, await send({ method, params }, onProgress));
}

export async function readAllPages<T extends { name: string }>(
  read: (page: { after: string }) => Promise<T[]>,
): Promise<T[]> {
  const all: T[] = [];
  for (;;) {
    const page = await read({ after: all.at(-1)?.name ?? "" });
    if (page.length === 0) return all;
    all.push(...page);
  }
}
