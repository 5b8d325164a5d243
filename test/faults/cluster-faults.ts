import { setTimeout as delay } from "node:timers/promises";
import { expect, onTestFinished } from "vitest";
import { podOf } from "../cluster/support/expectations.ts";
import { kubectl } from "../cluster/support/kubectl.ts";
import { lab } from "../cluster/support/laptop.ts";
import { until } from "../support/until.ts";
import { type Fault, sideBySide } from "./support/suite.ts";

const CONTROL = "The same without devtunnel";
const OUTAGE_MS = 60_000;

export function clusterFaults(fault: Fault) {
  fault("The workload rolls, scales up and scales down", (scenes) =>
    sideBySide(scenes, async ({ stage, load, keyed, failures }) => {
      const control = await stage.controlLoad();
      const [startedAt, before] = [Date.now(), await stage.callFromLaptop()];
      const changes = [["rollout", "restart"], ...[3, 1, 2].map((count) => ["scale", `--replicas=${count}`])];
      for (const change of changes) {
        await stage.shop.kubectl(...change, "deployment/products");
        await stage.shop.ready();
      }
      const [ours, theirs] = await Promise.all([load.stop(), control.stop()]);
      failures(ours, theirs.failures.length);
      failures(theirs, undefined, CONTROL);
      expect(await keyed.goTo("laptop", startedAt), "keyed requests never miss the laptop").toBe(0);
      const after = await stage.callFromLaptop();
      expect(after).toEqual({ address: before.address, by: podOf("products") });
      expect(after.by).not.toBe(before.by);

      const { items } = await stage.shop.get("endpointslices");
      const addresses = (chosen) =>
        items.filter(chosen).flatMap(({ endpoints }) => (endpoints ?? []).map(({ addresses }) => addresses[0]));
      const pods = addresses(({ metadata }) => metadata.labels["kubernetes.io/service-name"] === "control");
      const fallback = addresses(({ metadata }) => metadata.labels["devtunnel/role"] === "fallback");
      expect(fallback.sort(), "the fallback follows the pods").toEqual(stage.setUp.fallback ? pods.sort() : []);
    }),
  );

  fault("The API server is down for a minute", async (scenes) => {
    const controls = new Map(
      await sideBySide(scenes, async ({ stage }) => [stage, await stage.controlLoad()] as const),
    );
    // Their watches back off for up to a minute, and the next test needs them.
    onTestFinished(async () => {
      for (const step of ["stop", "start"]) await Promise.all([lab(step, "kube-proxy"), lab(step, "dns")]);
    });
    // A real controller manager exits on losing its lease. The lab's holds none; left running, it would take the
    // node's silence for a failure and empty every Service.
    await lab("stop", "kube-apiserver");
    await lab("stop", "kube-controller-manager");
    try {
      await delay(OUTAGE_MS);
      await sideBySide(scenes, async ({ stage }) => expect((await stage.laptop.status()).healthy).toBe(false));
    } finally {
      await lab("start", "kube-apiserver");
      await until(() => kubectl(["get", "--raw", "/readyz"]), {
        what: "the API server",
        timeout: 60_000,
        interval: 300,
      });
      await lab("start", "kube-controller-manager");
    }
    const backAt = Date.now();

    await sideBySide(scenes, async ({ stage, load, keyed, time, failures }) => {
      time("Then the intercept is back", { ms: await keyed.goTo("laptop", backAt), atWorst: 60_000 });
      await stage.healthy();
      expect((await stage.callFromLaptop()).by).toEqual(podOf("products"));
      await stage.laptop.run("leave", "products");
      await stage.restored(backAt);
      const [ours, theirs] = await Promise.all([load.stop(), controls.get(stage).stop()]);
      failures(ours, 0);
      failures(theirs, undefined, CONTROL);
    });
  });
}
