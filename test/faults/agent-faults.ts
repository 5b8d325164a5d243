import { appendFile, chmod, cp, mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, inject, onTestFinished } from "vitest";
import { podOf } from "../cluster/support/expectations.ts";
import type { AgentPod } from "./support/agent-pod.ts";
import { type Fault, type FaultContext, inParallel, inParallelUnlessTimed } from "./support/suite.ts";

const RECOVERED = "Unkeyed requests succeed again";

/**
 * Returns the command line of a copy of this run's package whose agent differs, so that installing it is an upgrade.
 */
async function nextRelease() {
  const folder = await mkdtemp(join(tmpdir(), "devtunnel-next-"));
  onTestFinished(() => rm(folder, { recursive: true }));
  await cp(join(inject("built").cli, "../.."), folder, { recursive: true });
  await chmod(folder, 0o755);
  await appendFile(join(folder, "dist/agent.cjs"), "\n// The next release.\n");
  return ["node", join(folder, "bin/devtunnel.js")];
}

async function expectReplacementFailsNoRequest(context: FaultContext, replace: (pod: AgentPod) => Promise<unknown>) {
  const { environment, load, keyed, recordTime, expectFailures } = context;
  const old = await environment.agent();
  const at = Date.now();
  await replace(old);
  const successor = await environment.agent();
  expect(successor.name).not.toBe(old.name);
  const [result] = await Promise.all([load.stop(), keyed.waitUntilTheyReach("laptop")]);
  expectFailures(result, 0);
  recordTime("Keyed requests miss the laptop for", keyed.missedLaptopMs(at));
  expect((await environment.waitUntilHealthy()).agent.pod).toBe(successor.name);
  expect((await environment.callFromLaptop()).by).toEqual(podOf("products"));
}

/**
 * Requires that the intercept and the unkeyed traffic both recover with no command. `kill` returns the time of its
 * last kill. Returns the agent's pod as it was before and after, and when the last unkeyed request failed.
 */
async function expectRecovery(context: FaultContext, kill: (pod: AgentPod) => Promise<number>) {
  const { environment, load, keyed, recordTime, recordFailures } = context;
  const { reconnects } = (await environment.waitUntilHealthy()).tunnel;
  const before = await environment.agent();
  const killedAt = await kill(before);
  const interceptBackMs = await keyed.waitUntilTheyReach("laptop", killedAt);
  expect((await environment.waitUntilHealthy()).tunnel.reconnects).toBeGreaterThan(reconnects);
  const result = await load.stop();
  recordFailures(result);
  recordTime(RECOVERED, result.lastFailureAfter(killedAt), 3000);
  recordTime("Intercept back", interceptBackMs);
  return { before, after: await environment.agent(), lastFailureAt: killedAt + result.lastFailureAfter(killedAt) };
}

/** The kubelet waits longer before each restart, so the agent's process must be restarted inside its container. */
async function expectRecoveryInSameContainer(context: FaultContext, kill: (pod: AgentPod) => Promise<number>) {
  const { before, after } = await expectRecovery(context, kill);
  expect([after.name, after.restarts]).toEqual([before.name, before.restarts]);
}

export function agentFaults(fault: Fault) {
  fault("The agent's pod is deleted", (contexts) =>
    inParallel(contexts, (context) => expectReplacementFailsNoRequest(context, (pod) => pod.delete())),
  );

  fault("The agent's pod is evicted", (contexts) =>
    inParallel(contexts, (context) => expectReplacementFailsNoRequest(context, (pod) => pod.evict())),
  );

  fault("The agent is upgraded", async (contexts) => {
    const devtunnel = await nextRelease();
    await inParallel(contexts, (context) =>
      expectReplacementFailsNoRequest(context, () => context.environment.installAgent(...devtunnel)),
    );
  });

  fault("The agent's process is killed", (contexts) =>
    inParallelUnlessTimed(contexts, (context) => expectRecoveryInSameContainer(context, (pod) => pod.killProcess())),
  );

  fault("The agent's process is killed three times in a row", (contexts) =>
    inParallelUnlessTimed(contexts, (context) =>
      expectRecoveryInSameContainer(context, async (pod) => {
        // The second kill comes while the agent starts, and the third once it serves again.
        await pod.killProcess();
        await context.keyed.waitUntilTheyReach("laptop", await pod.killProcess());
        return pod.killProcess();
      }),
    ),
  );

  fault("The agent's container is killed", (contexts) =>
    inParallelUnlessTimed(contexts, (context) => expectRecovery(context, (pod) => pod.killContainer())),
  );

  // The kubelet waits 10 s before a second restart. Only by selector does the fallback take over in the meantime.
  fault("The same container is killed again", (contexts) =>
    inParallel(contexts, async (context) => {
      const { via, fallback } = context.environment.setUp;
      const { before, after, lastFailureAt } = await expectRecovery(context, (pod) => pod.killContainer());
      // When this test is run alone, its kill is the first, and the kubelet does not wait.
      if (via === "selector" && fallback && before.restarts > 0) {
        expect(lastFailureAt, "the fallback takes over before the container restarts").toBeLessThan(after.startedAt);
      }
    }),
  );

  fault("The agent and its permissions are deleted with no grace period", (contexts) =>
    inParallel(contexts, async ({ environment, load, recordTime, recordFailures, recordText }) => {
      const { shop, setUp } = environment;
      const token = setUp.fallback ? "" : await shop.tokenWithRole("admin");
      const [teammate, pod] = await Promise.all([shop.developer("ben", { token }), environment.agent()]);
      onTestFinished(() => environment.installAgent());

      const deletedAt = Date.now();
      await environment.destroyAgent();
      await pod.waitUntilEnded();
      // With no agent and the Service still diverted, only the fallback can make requests succeed.
      await (setUp.fallback ? load.waitUntilHealthy() : load.waitForFailure());
      expect(await environment.isDiverted()).toBe(true);
      const cleanupAt = Date.now();
      await teammate.run("cleanup");
      const restoredMs = await environment.waitUntilRestored(cleanupAt);

      const result = await load.stop();
      recordFailures(result);
      if (setUp.fallback) {
        const duringCleanup = result.failures.filter(({ sentAt }) => sentAt >= cleanupAt);
        expect(duringCleanup, `${setUp.title}: requests that cleanup made fail`).toEqual([]);
        recordTime(RECOVERED, result.lastFailureAfter(deletedAt), 5000);
      } else {
        expect(result.lastFailureAfter(cleanupAt)).toBeGreaterThan(0);
        recordText(RECOVERED, "**Only after `cleanup`**");
      }
      recordTime("`cleanup` elsewhere restores the Service", restoredMs);
      recordTime("Then requests fail for", result.lastFailureAfter(cleanupAt + restoredMs), 3000);
    }),
  );
}
