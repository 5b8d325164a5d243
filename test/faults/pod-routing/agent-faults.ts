import { setTimeout as delay } from "node:timers/promises";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { podOf } from "../../cluster/support/expectations.ts";
import { lab } from "../../cluster/support/laptop.ts";
import { SECOND_NODE } from "./support/chart.ts";
import type { Shop } from "./support/shop.ts";
import { ensureIntercepted, type Fault, figuresOf } from "./support/suite.ts";

/** Longer than the agent's pod may take to terminate, so that no shutdown, however patient, could wait for it. */
const LONG_REQUEST_MS = 70_000;
/** A router stays in the path for 30 s after it loses its link. This is long enough to see it leave, under load. */
const PAST_ROUTERS_GRACE_MS = 32_000;

const TO_PODS = "Keyed requests go to the pods";
const BACK = "Then the intercept is back";

export function agentFaults(shop: Shop, fault: Fault) {
  describe("with long requests under way", () => {
    let longRequestsBeganAt: number;

    beforeAll(async () => {
      // These pods are all on the first node, so cutting off the second takes only the agent away.
      await shop.select("green");
      await shop.waitUntilServedBy("green");
      await ensureIntercepted(shop);
      const atPods = (await shop.pods()).map(({ http }) => http);
      for (const entrance of [shop.entrances()[0], ...atPods]) await shop.caller.beginLongRequest(entrance);
      longRequestsBeganAt = Date.now();
    });
    afterAll(async () => {
      await shop.select("blue");
      await shop.waitUntilServedBy("blue");
    });

    fault("The agent's process is killed", async ({ load, keyed, recordTime, expectFailures }) => {
      const { reconnects } = (await shop.laptop.status()).tunnel;
      const killedAt = await (await shop.agent()).process.signal("KILL");
      recordTime("Intercept back", await keyed.waitUntilTheyReach("laptop", killedAt));
      expect((await shop.laptop.status()).tunnel.reconnects).toBeGreaterThan(reconnects);
      expectFailures(await load.stop(), 0);
    });

    fault("The agent's pod is deleted", async ({ load, keyed, recordTime, expectFailures }) => {
      const old = await shop.agent();
      const deletedAt = Date.now();
      await shop.namespace.kubectl("delete", "pod", old.name, "--wait=false");
      expect((await shop.agent()).name).not.toBe(old.name);
      await keyed.waitUntilTheyReach("laptop");
      recordTime("Keyed requests miss the laptop for", keyed.missedLaptopMs(deletedAt));
      expectFailures(await load.stop(), 0);
    });

    fault("The agent freezes, then thaws", async ({ load, keyed, recordTime, expectFailures }) => {
      const { process } = await shop.agent();
      onTestFinished(async () => void (await process.signal("CONT")));
      recordTime(TO_PODS, await keyed.waitUntilTheyReach("pods", await process.signal("STOP")), 10_000);
      recordTime(BACK, await keyed.waitUntilTheyReach("laptop", await process.signal("CONT")));
      expectFailures(await load.stop(), 0);
    });

    fault("The agent's node is cut off, then returns", async ({ load, keyed, recordTime, expectFailures }) => {
      expect((await shop.agent()).node).toBe(SECOND_NODE);
      onTestFinished(async () => void (await lab("restore")));
      const cutAt = Date.now();
      await lab("unplug", "node2");
      recordTime(TO_PODS, await keyed.waitUntilTheyReach("pods", cutAt), 10_000);
      await delay(PAST_ROUTERS_GRACE_MS);
      const restoredAt = Date.now();
      await lab("restore");
      recordTime(BACK, await keyed.waitUntilTheyReach("laptop", restoredAt));
      expectFailures(await load.stop(), 0);
    });

    test("A request of 70 s outlasts those faults", async ({ task }) => {
      await delay(longRequestsBeganAt + LONG_REQUEST_MS - Date.now());
      const outcomes = await shop.caller.finishLongRequests();
      const failed = outcomes.filter(({ error }) => error).length;
      figuresOf(task.name).recordText("Unkeyed requests failed", `${failed} of ${outcomes.length}`);
      const whole = { by: podOf("green"), body: "first half, second half" };
      expect(outcomes).toEqual([whole, whole, whole]);
    });
  });
}
