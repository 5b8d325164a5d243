import { ROLE_LABEL } from "../../shared/kube/agent-constants.ts";
import { PODS } from "../../shared/kube/objects.ts";
import { eventually, pause } from "../../shared/util/async.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
import { messageOf } from "../../shared/util/errors.ts";
import type { AgentContext } from "../context.ts";
import type { Diversion } from "./diversion.ts";

const POLL_MS = 250;
const RESTORE_MS = 10_000;

/**
 * Shuts the diversions down without losing requests, since a terminating pod still receives traffic. Each Service goes
 * to the next agent pod once that is ready, or else back to its real pods. This pod then serves on until every
 * kube-proxy has had time to notice, and the open requests have ended.
 */
export async function handOver(context: AgentContext, diversions: Diversion[]): Promise<void> {
  if (diversions.length === 0) return;
  const { timing, log } = context;
  const done = new AbortController();
  let hasNoSuccessor = false;
  void waitForNoSuccessor(context, done.signal).then(() => {
    hasNoSuccessor = true;
  });

  await Promise.all(
    diversions.map(async (diversion) => {
      await eventually(() => diversion.isTakenOver || hasNoSuccessor || !diversion.isWanted, timing.handOverMs);
      // Routers need no restore: without an agent, they send everything to the application.
      if (!diversion.isTakenOver && diversion.via !== "pod") {
        diversion.restoreForShutdown();
        await eventually(() => diversion.isRestored, RESTORE_MS);
      }
      await diversion.retire().catch((error: unknown) => log(messageOf(error)));
    }),
  );
  done.abort();

  await pause(timing.settleMs);
  await eventually(() => {
    for (const { listeners } of diversions) listeners.closeIdle();
    return diversions.every(({ listeners }) => listeners.busy === 0);
  }, timing.drainMs);
}

/**
 * Resolves once no other agent pod has existed for a while, as after an uninstall, so that waiting for one is
 * pointless.
 */
async function waitForNoSuccessor({ cluster, pod, timing }: AgentContext, signal: AbortSignal): Promise<void> {
  const scope = { namespace: pod.namespace, labels: { [ROLE_LABEL]: "agent" } };
  for (let seenAt = performance.now(); !signal.aborted && performance.now() - seenAt < timing.settleMs; ) {
    const pods = (await cluster.list(PODS, scope).catch(ignoreError("looking for the next agent pod"))) ?? [];
    if (pods.some(({ metadata }) => metadata.name !== pod.name && !metadata.deletionTimestamp))
      seenAt = performance.now();
    await pause(POLL_MS, signal);
  }
}
