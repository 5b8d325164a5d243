// The calls that the CLI makes to the agent about sandboxes and route groups. They travel inside the tunnel's
// `sandboxes` call, so a daemon forwards them without reading them. Each call is safe to repeat. To stay compatible
// with older releases, fields may only be added.
import * as v from "valibot";
import { type Api, Nothing } from "../../util/rpc.ts";
import { Via } from "../tunnel/messages.ts";
import { DnsLabel } from "./fields.ts";
import { AppliedSandbox } from "./record.ts";
import { RouteGroupSpec } from "./route-group.ts";

const Strings = v.record(v.string(), v.string());
const Status = v.object({
  ready: v.boolean(),
  /** One of `Ready`, `NotReady`, `Applying`, `Deleting` and `DeleteFailed`. */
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
  /** One of `fork`, `local` and `virtual`. */
  type: v.string(),
  of: v.object({ kind: v.string(), namespace: v.string(), name: v.string() }),
  /** Why the workload is not ready. It is absent if the workload is ready. */
  problem: v.optional(v.string()),
  routes: v.array(
    v.object({
      service: v.string(),
      namespace: v.string(),
      port: v.number(),
      /** The container port that the Service port leads to. */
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
  /** Whether the sandbox's `local` workloads are served by the laptop that made the call. */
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

/**
 * The sandbox that an apply proposes. `shapes` may omit the workloads that the user cannot read. The agent then derives
 * their shapes from their pods.
 */
export const SandboxDraft = v.object({
  ...v.pick(AppliedSandbox, ["spec", "shapes", "resources", "namespaces", "force"]).entries,
  via: v.optional(Via),
});
export type SandboxDraft = v.InferOutput<typeof SandboxDraft>;

export const SANDBOX_API = {
  /**
   * Starts an apply: checks the draft against the cluster, and takes the lease. `forkLabels` has each fork's pod
   * labels.
   */
  begin: {
    params: v.object({
      ...Leased.entries,
      draft: SandboxDraft,
      forkLabels: v.record(v.string(), Strings),
      /**
       * The `updatedAt` of the commit that the draft was planned from. The call fails if there has been another since.
       */
      after: v.optional(v.string()),
    }),
    result: v.object({
      ...Warnings.entries,
      routingKey: v.string(),
      agentNamespace: v.string(),
      /** How long the lease lasts unless it is renewed. */
      leaseMs: v.number(),
      /** By namespace, the uid of the sandbox's owner Service there. */
      anchors: Strings,
      shapes: AppliedSandbox.entries.shapes,
    }),
  },
  renew: { params: Leased, result: Nothing },
  /** Adds the draft's routes and stores the draft. It returns once the routes work. */
  commit: {
    params: v.object({ ...Leased.entries, draft: SandboxDraft, forksAreReady: v.boolean() }),
    result: Warnings,
  },
  /**
   * Ends an apply: releases the lease, and removes everything that the last commit does not name. Without `wait`, the
   * call returns at once and the removal happens in the background.
   */
  finish: { params: v.object({ ...Leased.entries, wait: v.boolean() }), result: Warnings },
  delete: { params: v.object({ name: DnsLabel, force: v.boolean(), wait: v.boolean() }), result: Warnings },
  get: { params: Named, result: SandboxReport },
  /** Returns the sandbox's last commit, if it has one. */
  stored: { params: Named, result: v.object({ applied: v.optional(AppliedSandbox) }) },
  /** Returns one page of sandboxes, sorted by name. An empty page marks the end. */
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

/** Makes a typed SANDBOX_API client from a function that delivers a call to the agent. It validates each result. */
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
