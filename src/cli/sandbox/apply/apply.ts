// Applies a sandbox. The CLI plans the change (plan.ts), takes the sandbox's lease from the agent, creates the
// resources (resource-steps.ts) and forks (fork.ts) with the user's credentials, and commits. The agent then removes
// whatever the last commit does not name, which also cleans up after an apply that failed.
import { randomUUID } from "node:crypto";
import type {
  SandboxCall,
  SandboxCallResult,
  SandboxDraft,
  SandboxReport,
} from "../../../shared/protocol/sandbox/calls.ts";
import type { SandboxSpec } from "../../../shared/protocol/sandbox/spec.ts";
import { pause } from "../../../shared/util/async.ts";
import { ignoreError } from "../../../shared/util/debug-log.ts";
import { codeOf, messageOf, UserError } from "../../../shared/util/errors.ts";
import type { SpecFile } from "../spec-file.ts";
import type { ApplyContext } from "./context.ts";
import { applyFork, waitForForks } from "./fork.ts";
import { type ApplyPlan, noCredentialsError, planApply } from "./plan.ts";
import { copyOutputs, createResource } from "./resource-steps.ts";

interface ApplyOptions extends Pick<SandboxDraft, "via" | "force"> {
  declared: SpecFile<SandboxSpec>;
  /** The namespace that the command runs in, from its flags or profile. */
  namespace: string;
  waitsForForks: boolean;
  timeoutMs: number;
}

export interface ApplyDependencies extends Pick<ApplyContext, "signal" | "progress"> {
  agent: SandboxCall;
  /** Access to the cluster. It is undefined if the profile has no Kubernetes credentials. */
  kube: Pick<ApplyContext, "cluster" | "exec"> | undefined;
  /** Makes this laptop serve the sandbox's `local` workloads. Returns a function that undoes this. */
  serveLocally(routingKey: string): () => void;
  warn(text: string): void;
}

const BUSY_POLL_MS = 1000;

/** Creates or updates the sandbox to match its file. If that fails, the sandbox is put back as it was. */
export async function applySandbox(options: ApplyOptions, deps: ApplyDependencies): Promise<SandboxReport> {
  const { agent, signal, progress, warn } = deps;
  const { name } = options.declared;
  const lease = { name, lease: randomUUID() };
  const deadline = performance.now() + options.timeoutMs;
  const undos: (() => Promise<unknown>)[] = [];
  let stopServing: (() => void) | undefined;
  let renewal: NodeJS.Timeout | undefined;

  const finish = async (): Promise<void> => {
    clearInterval(renewal);
    const { warnings } = await agent("finish", { ...lease, wait: !signal.aborted }, progress);
    for (const warning of warnings) warn(warning);
  };
  const warnUnfinished = (error: unknown): void =>
    warn(`The agent finishes cleaning up by itself. ${messageOf(error)}`);

  const { plan, draft, begun } = await begin(options, deps, lease, deadline);
  try {
    // If renewals fail for long enough to lose the lease, the commit is refused and reports that.
    renewal = setInterval(
      () => agent("renew", lease).catch(ignoreError("renewing the sandbox's lease")),
      begun.leaseMs / 4,
    );
    const forks = plan.forks(begun.routingKey);
    if (forks.length + plan.newResources.length + plan.outputCopies.length > 0) {
      if (!deps.kube) throw noCredentialsError("Forks and resources");
      const context = { ...deps.kube, sandbox: { name, ...begun }, deadline, signal, progress };
      for (const resource of plan.newResources) await createResource(context, resource);
      for (const { from, namespace } of plan.outputCopies) await copyOutputs(context, from, namespace);
      for (const fork of forks) {
        progress(`Applying the fork ${fork.workload}`);
        const undo = await applyFork(context, fork);
        if (undo) undos.push(undo);
      }
      if (options.waitsForForks) await waitForForks(context, forks);
    }
    signal.throwIfAborted();
    progress("Routing the sandbox's key");
    stopServing = deps.serveLocally(begun.routingKey);
    const committed = { ...lease, draft: { ...draft, shapes: begun.shapes }, forksAreReady: options.waitsForForks };
    const { warnings } = await agent("commit", committed);
    for (const warning of new Set([...begun.warnings, ...warnings])) warn(warning);
  } catch (error) {
    progress("Undoing the apply");
    stopServing?.();
    await Promise.all(
      undos.map((undo) => undo().catch((cause) => warn(`A fork keeps its change. ${messageOf(cause)}`))),
    );
    await finish().catch(warnUnfinished);
    throw error;
  }
  await finish().catch(warnUnfinished);
  return agent("get", { name });
}

/**
 * Plans the apply and takes the lease. While another command holds the lease, this waits and plans again, because that
 * command changes the state that the plan starts from.
 */
async function begin(
  options: ApplyOptions,
  deps: ApplyDependencies,
  lease: { name: string; lease: string },
  deadline: number,
): Promise<{ plan: ApplyPlan; draft: SandboxDraft; begun: SandboxCallResult<"begin"> }> {
  const { agent, kube, signal, progress } = deps;
  const { declared, namespace, via, force } = options;
  for (; ; await pause(BUSY_POLL_MS, signal)) {
    const { applied: previous } = await agent("stored", { name: lease.name });
    const plan = await planApply(declared, { cluster: kube?.cluster, namespace, previous });
    const draft: SandboxDraft = { ...plan.draft, via, force };
    const forkLabels = Object.fromEntries(plan.forks("").map((fork) => [fork.workload, fork.podLabels]));
    signal.throwIfAborted();
    try {
      return { plan, draft, begun: await agent("begin", { ...lease, draft, forkLabels, after: previous?.updatedAt }) };
    } catch (error) {
      if (codeOf(error) !== "sandbox-busy") throw error;
      if (performance.now() > deadline) throw new UserError(messageOf(error), { hint: "Try again in a minute." });
      progress(`Waiting. ${messageOf(error)}`);
    }
  }
}
