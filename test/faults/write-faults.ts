import { expect } from "vitest";
import { type Fault, type FaultContext, inParallel } from "./support/suite.ts";
import { startWriteWebhook } from "./support/write-webhook.ts";

/** The origin Service and two patches of the Service, plus the fallback slice and the detour slice where they exist. */
function minimumWrites({ environment: { setUp } }: FaultContext) {
  return 3 + Number(setUp.fallback) + Number(setUp.via === "slices");
}

/**
 * Kills the agent at the first write of `leave` and at the first write of `intercept`, then at the second write of
 * each, and so on until neither has a write left. The daemon repeats a command on the next agent, so each command must
 * also succeed.
 */
async function killAtEveryWrite(context: FaultContext) {
  const { environment, keyed, load, recordTime, recordFailures, recordText } = context;
  const webhook = await startWriteWebhook(environment);
  const outages: { killedAt: number; recoveredAt: number }[] = [];

  /** Runs the command and waits for the traffic to settle. Returns whether the agent was killed. */
  async function runWithKill(allowed: number, keyedReach: "laptop" | "pods", command: () => Promise<unknown>) {
    const kill = await webhook.killAfter(allowed, command);
    await Promise.all([keyed.waitUntilTheyReach(keyedReach), load.waitUntilHealthy()]);
    if (kill) outages.push({ killedAt: kill.killedAt, recoveredAt: Date.now() });
    return kill !== undefined;
  }

  async function leave() {
    await environment.laptop.run("leave", "products");
    await environment.waitUntilRestored();
  }

  const kills = { restoring: 0, diverting: 0 };
  for (let allowed = 0; kills.restoring === allowed || kills.diverting === allowed; allowed++) {
    if (await runWithKill(allowed, "pods", leave)) kills.restoring++;
    if (await runWithKill(allowed, "laptop", () => environment.intercept())) kills.diverting++;
  }
  expect(kills.diverting).toBeGreaterThanOrEqual(minimumWrites(context));
  expect(kills.restoring).toBeGreaterThanOrEqual(minimumWrites(context));
  recordText("Kills: diverting, restoring", `${kills.diverting}, ${kills.restoring}`);

  const result = await load.stop();
  recordFailures(result);
  const outageOf = ({ sentAt, failedAt }) =>
    outages.find(({ killedAt, recoveredAt }) => failedAt >= killedAt && sentAt <= recoveredAt);
  const unexplained = result.failures.filter((failure) => !outageOf(failure));
  expect(unexplained, `${environment.setUp.title}: requests that failed while the agent was well`).toEqual([]);
  const worst = Math.max(0, ...result.failures.map((failure) => failure.failedAt - outageOf(failure).killedAt));
  recordTime("Unkeyed requests succeed again, at worst", worst, 3000);
}

export function writeFaults(fault: Fault) {
  fault("The agent is killed before each write of diverting and restoring", (contexts) =>
    inParallel(contexts, killAtEveryWrite),
  );
}
