import { setTimeout as delay } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { Developer } from "../cluster/support/developer.ts";
import { BY_SELECTOR, keyed, podOf } from "../cluster/support/expectations.ts";
import { Namespace } from "../cluster/support/namespace.ts";
import { onLab } from "../cluster/support/settings.ts";
import { deployment, PORT } from "../cluster/support/workloads.ts";
import { idleDroppingProxy } from "./support/idle-dropping-proxy.ts";

/** Real load balancers wait a minute or more. */
const IDLE_MS = 5000;

// The lab's API server has a certificate for 127.0.0.1, where the proxy listens.
test.runIf(onLab)("the tunnel and idle connections outlast a load balancer that drops idle links", async () => {
  const namespace = new Namespace("idle");
  onTestFinished(() => namespace.close());
  await namespace.create(deployment("products"), deployment("db", { ports: [PORT.lines] }));
  const kubeconfig = await namespace.kubeconfig();
  const proxy = await idleDroppingProxy(new URL(kubeconfig.clusters[0].cluster.server), IDLE_MS);
  onTestFinished(() => proxy.close());
  kubeconfig.clusters[0].cluster.server = proxy.url;
  const ana = await Developer.create("ana", kubeconfig);
  onTestFinished(() => ana.close());

  const [key, local] = [await ana.connect(), await ana.serve()];
  await ana.run("intercept", "products", ...BY_SELECTOR, "--to", local.http);
  await ana.run("intercept", "db", ...BY_SELECTOR, "--all", "--to", local.lines);
  const [inPod, onLaptop] = await Promise.all([namespace.caller(), ana.caller()]);
  const [inbound, outbound] = await Promise.all([inPod.openLines("db:7000"), onLaptop.openLines("db:7000")]);

  await delay(4 * IDLE_MS);

  expect(proxy.dropped(), "the quiet watches were dropped").toBeGreaterThan(0);
  expect(await inPod.say(inbound.id, "still there")).toBe("ana still there");
  expect(await onLaptop.say(outbound.id, "still there")).toBe("ana still there");
  expect(await inPod.request("http://products/", { headers: keyed(key) })).toMatchObject({ by: "ana" });
  expect(await onLaptop.request("http://products/")).toMatchObject({ by: podOf("products") });
  expect(await ana.status()).toMatchObject({ healthy: true, tunnel: { reconnects: 0 } });
});
