import { expect, test } from "vitest";
import { restartWorkloads } from "../../../../src/cli/intercept/callers/restart.ts";
import { MemoryCluster } from "../../../../src/demo/kubernetes/memory-cluster.ts";
import { DEPLOYMENTS } from "../../../../src/shared/kube/objects.ts";
import { STATEFUL_SETS } from "../../../../src/shared/resources/workload/workloads.ts";

const labels = { app: "products" };

async function clusterWith(resource, spec) {
  const cluster = new MemoryCluster();
  const base = { replicas: 1, selector: { matchLabels: labels }, template: { metadata: { labels }, spec: {} } };
  await cluster.create(resource, "shop", { metadata: { name: "products" }, spec: { ...base, ...spec } });
  const { signal } = new AbortController();
  const options = { namespace: "shop", service: "products", selector: labels, force: false, progress() {}, signal };
  return {
    restart: (changes = {}) => restartWorkloads(cluster, { ...options, ...changes }),
    isRolled: async () => "annotations" in (await cluster.get(resource, "shop", "products")).spec.template.metadata,
  };
}

test.each([
  ["a Recreate Deployment", DEPLOYMENTS, { replicas: 3, strategy: { type: "Recreate" } }],
  ["a Deployment that may lose its only pod", DEPLOYMENTS, { strategy: { rollingUpdate: { maxUnavailable: 1 } } }],
  [
    "one that may lose all three",
    DEPLOYMENTS,
    { replicas: 3, strategy: { rollingUpdate: { maxUnavailable: "100%" } } },
  ],
  ["one that may not surge", DEPLOYMENTS, { strategy: { rollingUpdate: { maxUnavailable: "25%", maxSurge: 0 } } }],
  ["a StatefulSet of one", STATEFUL_SETS, {}],
])("%s is restarted only by force", async (_, resource, spec) => {
  const { restart, isRolled } = await clusterWith(resource, spec);
  await expect(restart()).rejects.toThrow("ends its last pod");
  expect(await isRolled()).toBe(false);
  await restart({ force: true });
  expect(await isRolled()).toBe(true);
});

test.each([
  [DEPLOYMENTS, { paused: true }],
  [STATEFUL_SETS, { updateStrategy: { type: "OnDelete" } }],
  [STATEFUL_SETS, { updateStrategy: { rollingUpdate: { partition: 1 } } }],
])("a workload that would not roll is left alone (%#)", async (resource, spec) => {
  const { restart, isRolled } = await clusterWith(resource, spec);
  await expect(restart({ force: true })).rejects.toThrow("does not roll by itself");
  expect(await isRolled()).toBe(false);
});

test("only a workload behind the Service is restarted", async () => {
  const { restart } = await clusterWith(DEPLOYMENTS, {});
  await expect(restart({ selector: { app: "reviews" } })).rejects.toThrow("No Deployment");
  expect(await restart()).toEqual(["deployment/products"]);
});
