// What a team and its tools do to their own Service and workload during an intercept.
import { once } from "node:events";
import { writeFile } from "node:fs/promises";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished } from "vitest";
import { launcher } from "../../cluster/support/command.ts";
import { keyed as withKey } from "../../cluster/support/expectations.ts";
import { Load } from "./support/load.ts";
import { asProgram } from "./support/program.ts";
import { KEY } from "./support/shop.ts";
import type { Fault, FaultContext } from "./support/suite.ts";

const launchLab = launcher([fileURLToPath(new URL("../../../scripts/lab/lab", import.meta.url))]);
const MISSED = "Keyed requests miss the laptop for";
const TEAM_WRITES = { teamWrites: true };

/** Each change is made to the intercepted workload and to its copy at once, under the same load. */
async function expectNoWorseThanControl(context: FaultContext, changes: (() => Promise<unknown>)[]) {
  const { shop, load, keyed, expectFailures, recordFailures, recordTime } = context;
  const control = await Load.start(asProgram(await shop.newCaller()), shop.entrances("control"));
  const startedAt = Date.now();
  for (const change of changes) {
    const before = await shop.pods();
    await change();
    await shop.namespace.ready();
    expect(await shop.pods()).not.toEqual(before);
    await shop.waitForRouters();
  }
  const [ours, theirs] = await Promise.all([load.stop(), control.stop()]);
  expectFailures(ours, theirs.failures.length);
  recordFailures(theirs, "The same without devtunnel");
  recordTime(MISSED, keyed.missedLaptopMs(startedAt));
  await recordKeyedThroughTraefik(context);
}

/** Traefik keeps the connections that it opened to a pod before that pod had its router. */
async function recordKeyedThroughTraefik({ shop, recordText }: FaultContext) {
  const responders = await shop.responders(shop.entrances().slice(2), withKey(KEY));
  const isWhole = responders.every((name) => name === "laptop");
  recordText("Then keyed requests through Traefik reach", isWhole ? "The laptop" : "**Pods, on older connections**");
}

async function expectUndisturbed(context: FaultContext, disturb: () => Promise<unknown>) {
  const { shop, load, keyed, expectFailures } = context;
  const startedAt = Date.now();
  await disturb();
  expectFailures(await load.stop(), 0);
  expect(keyed.missedLaptopMs(startedAt), "keyed requests never miss the laptop").toBe(0);
  expect(await shop.responders(shop.entrances(), withKey(KEY))).toEqual(["laptop"]);
}

export function deploymentFaults(fault: Fault) {
  fault(
    "A forced apply every 5 s",
    (context) =>
      expectUndisturbed(context, async () => {
        const { shop } = context;
        const manifest = await shop.helm("get", "manifest", "shop");
        await writeFile(shop.path("manifest.yaml"), manifest);
        const loop = launchLab("reapply", "--namespace", shop.namespace.name, "--filename", shop.path("manifest.yaml"));
        const ended = once(loop, "exit");
        let applies = 0;
        for await (const line of createInterface(loop.stdout)) {
          if (line === "service/products serverside-applied" && ++applies === 3) break;
        }
        loop.kill();
        await ended;
        expect(applies).toBe(3);
      }),
    TEAM_WRITES,
  );

  // These writes change nothing, as long as devtunnel has changed nothing. So the `resourceVersion` must stay too.
  fault("A controller keeps resetting a selector key", (context) =>
    expectUndisturbed(context, async () => {
      for (let count = 0; count < 20; count++) await context.shop.select("blue");
    }),
  );

  fault(
    "A blue/green switch, and back",
    async (context) => {
      const { shop, load, keyed, expectFailures, recordTime } = context;
      onTestFinished(() => shop.select("blue"));
      const startedAt = Date.now();
      for (const colour of ["green", "blue"] as const) {
        await shop.select(colour);
        await shop.waitUntilServedBy(colour);
        await shop.waitForRouters();
        await keyed.waitUntilTheyReach("laptop");
      }
      expectFailures(await load.stop(), 0);
      recordTime(MISSED, keyed.missedLaptopMs(startedAt));
      await recordKeyedThroughTraefik(context);
    },
    TEAM_WRITES,
  );

  fault(
    "Helm upgrades and rolls back",
    (context) => {
      const { shop } = context;
      return expectNoWorseThanControl(context, [
        () => shop.helm("upgrade", "shop", shop.path("chart"), "--set", "version=v2", "--force-conflicts"),
        () => shop.helm("rollback", "shop", "--force-conflicts"),
      ]);
    },
    TEAM_WRITES,
  );

  fault(
    "The workload rolls, scales up and scales down",
    (context) => {
      const changes = [["rollout", "restart"], ...[3, 2].map((count) => ["scale", `--replicas=${count}`])];
      const onBoth = (change: string[]) => () =>
        context.shop.namespace.kubectl(...change, "deployment/blue", "deployment/control");
      return expectNoWorseThanControl(context, changes.map(onBoth));
    },
    TEAM_WRITES,
  );
}
