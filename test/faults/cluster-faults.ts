import { setTimeout as delay } from "node:timers/promises";
import { expect, onTestFinished } from "vitest";
import { podOf } from "../cluster/support/expectations.ts";
import { kubectl } from "../cluster/support/kubectl.ts";
import { lab } from "../cluster/support/laptop.ts";
import { EVENTUALLY } from "../cluster/support/waiting.ts";
import { until } from "../support/until.ts";
import { type Fault, inParallel } from "./support/suite.ts";

const CONTROL = "The same without devtunnel";
const OUTAGE_MS = 60_000;

export function clusterFaults(fault: Fault) {
  fault("The workload rolls, scales up and scales down", (contexts) =>
    inParallel(contexts, async ({ environment, load, keyed, expectFailures, recordFailures }) => {
      const control = await environment.controlLoad();
      const [startedAt, before] = [Date.now(), await environment.callFromLaptop()];
      const changes = [["rollout", "restart"], ...[3, 1, 2].map((count) => ["scale", `--replicas=${count}`])];
      for (const change of changes) {
        await environment.shop.kubectl(...change, "deployment/products");
        await environment.shop.ready();
      }
      const [ours, theirs] = await Promise.all([load.stop(), control.stop()]);
      expectFailures(ours, theirs.failures.length);
      recordFailures(theirs, CONTROL);
      expect(await keyed.waitUntilTheyReach("laptop", startedAt), "keyed requests never miss the laptop").toBe(0);
      const after = await environment.callFromLaptop();
      expect(after).toEqual({ address: before.address, by: podOf("products") });
      expect(after.by).not.toBe(before.by);

      const pods = (await environment.shop.get("pods", "--selector", "app=products")).items;
      const fallbackAddresses = async () => {
        const { items } = await environment.shop.get("endpointslices", "--selector", "devtunnel/role=fallback");
        return items.flatMap(({ endpoints }) => (endpoints ?? []).map(({ addresses }) => addresses[0])).sort();
      };
      await expect
        .poll(fallbackAddresses, { ...EVENTUALLY, message: "the fallback follows the pods" })
        .toEqual(environment.setUp.fallback ? pods.map(({ status }) => status.podIP).sort() : []);
    }),
  );

  fault("The API server is down for a minute", async (contexts) => {
    const controls = new Map(
      await inParallel(contexts, async ({ environment }) => [environment, await environment.controlLoad()] as const),
    );
    // The watches of kube-proxy and DNS back off for up to a minute, so both are restarted for the next test.
    onTestFinished(async () => {
      for (const step of ["stop", "start"]) await Promise.all([lab(step, "kube-proxy"), lab(step, "dns")]);
    });
    // A real controller manager exits when it loses its lease, but the lab's holds no lease. If it kept running, it
    // would conclude from the missed heartbeats that the node has failed, and remove every Service's endpoints.
    await lab("stop", "kube-apiserver");
    await lab("stop", "kube-controller-manager");
    try {
      await delay(OUTAGE_MS);
      await inParallel(contexts, async ({ environment }) =>
        expect((await environment.laptop.status()).healthy).toBe(false),
      );
    } finally {
      await lab("start", "kube-apiserver");
      await until(() => kubectl(["get", "--raw", "/readyz"]), { what: "the API server", ...EVENTUALLY });
      await lab("start", "kube-controller-manager");
    }
    const backAt = Date.now();

    await inParallel(contexts, async ({ environment, load, keyed, recordTime, expectFailures, recordFailures }) => {
      recordTime("Then the intercept is back", await keyed.waitUntilTheyReach("laptop", backAt));
      await environment.waitUntilHealthy();
      expect((await environment.callFromLaptop()).by).toEqual(podOf("products"));
      await environment.laptop.run("leave", "products");
      await environment.waitUntilRestored();
      const [ours, theirs] = await Promise.all([load.stop(), controls.get(environment).stop()]);
      expectFailures(ours, 0);
      recordFailures(theirs, CONTROL);
    });
  });
}
