import { once } from "node:events";
import { connect } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { RouterLink } from "../../../src/agent/router/link.ts";
import { stopAttachedRouters, stoppedRoutersLines } from "../../../src/cli/doctor/attached-routers.ts";
import { routers } from "../../../src/cli/doctor/router-checks.ts";
import { startRouter } from "../../../src/router/router.ts";
import { KubeError } from "../../../src/shared/kube/cluster.ts";
import { PODS } from "../../../src/shared/kube/objects.ts";
import { agentStatus } from "../../../src/shared/resources/install/status.ts";
import { NAMESPACES } from "../../../src/shared/resources/kinds.ts";
import { clusterWithRollouts, install } from "../../shared/resources/install/setup.ts";
import { refusingPort } from "../../support/loopback.ts";

const shop = { namespace: "shop" };

function addPod(cluster, name, state) {
  const container = { name: "devtunnel-router-1" };
  const status = { phase: "Running", ephemeralContainerStatuses: [{ ...container, state }] };
  return cluster.create(PODS, "shop", { metadata: { name }, spec: { ephemeralContainers: [container] }, status });
}

test("a router is stopped only once no agent uses it", async () => {
  const { cluster } = await clusterWithRollouts();
  await addPod(cluster, "products", { running: {} });
  await addPod(cluster, "earlier", { terminated: { exitCode: 0 } });
  const router = await startRouter({ podAddress: "127.0.0.1", linkPort: 0, log() {} });
  onTestFinished(() => router.terminate());
  async function dial() {
    const socket = connect(router.linkPort, "127.0.0.1");
    await once(socket, "connect");
    return socket;
  }
  const stop = () => stopAttachedRouters({ cluster, connect: dial }, ["shop"]);
  const link = await RouterLink.open(await dial(), { port() {}, onReport() {} });
  const port = { id: "products.shop:80", podPort: await refusingPort(), routes: [], copies: [], probePaths: [] };
  await link.configure({ ports: [port], liveKeys: [] });
  expect(await stop()).toEqual([{ ...shop, pod: "products", container: "devtunnel-router-1", state: "in-use" }]);

  link.close();
  await expect.poll(stop).toMatchObject([{ pod: "products", state: "stopped" }]);
  await router.ended;
});

test("a user who may not port-forward is told that the routers exit by themselves", async () => {
  const { cluster } = await clusterWithRollouts();
  await addPod(cluster, "products", { running: {} });
  const refuse = () => Promise.reject(new KubeError(403, "You may not create pods/portforward."));
  expect(stoppedRoutersLines(await stopAttachedRouters({ cluster, connect: refuse }, "all"))).toEqual([
    expect.stringMatching(/1 attached router.*pods\/portforward.*8 hours/),
    expect.stringMatching(/stays in its pod's spec.*no effect/),
  ]);
});

const check = (client) => routers.run({ ...shop, kube: { client }, agent: () => agentStatus(client, shop) });

test("doctor says what keeps the agent from attaching, and who can change that", async () => {
  const { cluster, developer } = await clusterWithRollouts();
  await install(developer);
  expect(await check(developer)).toMatchObject([
    { status: "warning", hint: expect.stringMatching(/pods\/ephemeralcontainers.*sidecar manifest/) },
  ]);
  await install(cluster);
  expect(await check(developer)).toMatchObject([{ status: "ok" }]);
  const labels = { "pod-security.kubernetes.io/enforce": "baseline" };
  await cluster.patch(NAMESPACES, "", "shop", { metadata: { labels } });
  expect(await check(developer)).toMatchObject([{ status: "ok", message: expect.stringContaining("NET_ADMIN") }]);
});

test("doctor counts the routers in pods, and names a pod where attaching failed", async () => {
  const { cluster } = await clusterWithRollouts();
  await install(cluster);
  await addPod(cluster, "products", { running: {} });
  await addPod(cluster, "earlier", { terminated: { exitCode: 0 } });
  await addPod(cluster, "offline", { waiting: { reason: "ImagePullBackOff" } });
  expect((await check(cluster)).slice(1)).toMatchObject([
    { status: "ok", message: expect.stringContaining("1 pod has an attached router") },
    { status: "ok", message: expect.stringContaining("1 pod has an ended router") },
    { status: "warning", message: expect.stringContaining("offline: its node cannot pull") },
  ]);
});
