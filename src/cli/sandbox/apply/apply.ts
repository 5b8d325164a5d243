import { randomUUID } from "node:crypto";
import type {
  SandboxCall,
  SandboxCallResult,
  SandboxDraft,
  SandboxReport,
} from "../../../shared/protocol/sandbox/calls.ts";
import type { SandboxSpec } from "../../../shared/protocol/sandbox/spec.ts";
import { pause } from "../../../shared/util/async.ts";
import { codeOf, messageOf, UserError } from "../../../shared/util/errors.ts";
import type { SpecFile } from "../spec-file.ts";
import type { ApplyContext } from "./context.ts";
import { applyFork, waitForForks } from "./fork.ts";
import { type ApplyPlan, noCredentialsError, planApply } from "./plan.ts";
import { copyOutputs, createResource } from "./resource-steps.ts";

interface ApplyOptions extends Pick<SandboxDraft, "via" | "force"> {
  declared: SpecFile<SandboxSpec>;
  /** The command's own namespace. */
  namespace: string;
  waitsForForks: boolean;
  timeoutMs: number;
}

export interface ApplyDependencies extends Pick<ApplyContext, "signal" | "progress"> {
  agent: SandboxCall;
  /** Missing where the profile has no Kubernetes credentials. */
  kube: Pick<ApplyContext, "cluster" | "exec"> | undefined;
  /** Has this laptop serve the sandbox's `local` workloads. Returns the way to take that back. */
  serveLocally(routingKey: string): () => void;
  warn(text: string): void;
}

const BUSY_POLL_MS = 1000;

/** Makes the cluster have the sandbox as declared, or else leaves it as it was. */
export async function applySandbox(order: ApplyOptions, means: ApplyDependencies): Promise<SandboxReport> {
  const { agent, signal, progress, warn } = means;
  const { name } = order.declared;
  const held = { name, lease: randomUUID() };
  const deadline = performance.now() + order.timeoutMs;
  const undos: (() => Promise<unknown>)[] = [];
  let stopServing: (() => void) | undefined;
  let renewal: NodeJS.Timeout | undefined;

  const finish = async (): Promise<void> => {
    clearInterval(renewal);
    const { warnings } = await agent("finish", { ...held, wait: !signal.aborted }, progress);
    for (const warning of warnings) warn(warning);
  };
  const unfinished = (error: unknown): void => warn(`The agent finishes cleaning up by itself. ${messageOf(error)}`);

  const { plan, draft, begun } = await begin(order, means, held, deadline);
  try {
    // A renewal that is lost shows when the commit is refused.
    renewal = setInterval(() => agent("renew", held).catch(() => {}), begun.leaseMs / 4);
    const forks = plan.forks(begun.routingKey);
    if (forks.length + plan.newResources.length + plan.outputCopies.length > 0) {
      if (!means.kube) throw noCredentialsError("Forks and resources");
      const making = { ...means.kube, sandbox: { name, ...begun }, deadline, signal, progress };
      for (const resource of plan.newResources) await createResource(making, resource);
      for (const { from, namespace } of plan.outputCopies) await copyOutputs(making, from, namespace);
      for (const fork of forks) {
        progress(`Applying the fork ${fork.workload}`);
        const undo = await applyFork(making, fork);
        if (undo) undos.push(undo);
      }
      if (order.waitsForForks) await waitForForks(making, forks);
    }
    signal.throwIfAborted();
    progress("Routing the sandbox's key");
    stopServing = means.serveLocally(begun.routingKey);
    const committed = { ...held, draft: { ...draft, shapes: begun.shapes }, forksAreReady: order.waitsForForks };
    const { warnings } = await agent("commit", committed);
    for (const warning of new Set([...begun.warnings, ...warnings])) warn(warning);
  } catch (error) {
    progress("Undoing the apply");
    stopServing?.();
    await Promise.all(
      undos.map((undo) => undo().catch((cause) => warn(`A fork keeps its change. ${messageOf(cause)}`))),
    );
    await finish().catch(unfinished);
    throw error;
  }
  await finish().catch(unfinished);
  return agent("get", { name });
}

/** Plans, and takes the lease. While another command has it, the plan is made anew from what that one leaves. */
async function begin(
  order: ApplyOptions,
  means: ApplyDependencies,
  held: { name: string; lease: string },
  deadline: number,
): Promise<{ plan: ApplyPlan; draft: SandboxDraft; begun: SandboxCallResult<"begin"> }> {
  const { agent, kube, signal, progress } = means;
  const { declared, namespace, via, force } = order;
  for (; ; await pause(BUSY_POLL_MS, signal)) {
    const { applied: previous } = await agent("stored", { name: held.name });
    const plan = await planApply(declared, { cluster: kube?.cluster, namespace, previous });
    const draft: SandboxDraft = { ...plan.draft, via, force };
    const forkLabels = Object.fromEntries(plan.forks("").map((fork) => [fork.workload, fork.podLabels]));
    signal.throwIfAborted();
    try {
      return { plan, draft, begun: await agent("begin", { ...held, draft, forkLabels, after: previous?.updatedAt }) };
    } catch (error) {
      if (codeOf(error) !== "sandbox-busy") throw error;
      if (performance.now() > deadline) throw new UserError(messageOf(error), { hint: "Try again in a minute." });
      progress(`Waiting. ${messageOf(error)}`);
    }
  }
}
