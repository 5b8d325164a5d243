import * as v from "valibot";
import { expect, onTestFinished, test } from "vitest";
import { MISSING_TOOL_EXIT_CODE, SYNC_CONTAINER } from "../../../../src/cli/run/in-cluster/job.ts";
import { assertMayRunPods, TemporaryPod } from "../../../../src/cli/run/in-cluster/temporary-pod.ts";
import { PODS } from "../../../../src/shared/kube/objects.ts";

/** Starts a copy whose pod has each of these statuses in turn. */
function start(...statuses) {
  const metadata = { name: "web", namespace: "shop" };
  const podWith = (status) =>
    v.parse(PODS.schema, { metadata, spec: { containers: [{ name: "app", image: "slim" }] }, status });
  const client = { create: async () => ({ metadata }), list: async () => [podWith(statuses.shift())], delete() {} };
  const source = { name: "pod/web", pod: podWith({}), blueprint: { template: podWith({}) } };
  const pod = new TemporaryPod(client, { source, container: "app", synced: [], variables: {}, owner: "ana" });
  onTestFinished(() => pod.close());
  return pod.start(20_000, () => {}, new AbortController().signal);
}

const app = (state) => ({ phase: "Running", containerStatuses: [{ name: "app", state }] });

test("the start ends once the chosen container runs", async () => {
  const { status } = await start(app({ waiting: {} }), app({ running: {} }));
  expect(status.containerStatuses[0].state).toEqual({ running: {} });
});

test("an image that lacks a tool is named with it", async () => {
  const seeder = {
    name: `${SYNC_CONTAINER}-0`,
    state: { terminated: { exitCode: MISSING_TOOL_EXIT_CODE, message: "tar\n" } },
  };
  await expect(start({ initContainerStatuses: [seeder] })).rejects.toThrow("The image slim has no `tar`.");
  await expect(start(app({ terminated: { exitCode: 128, message: 'exec: "sh"' } }))).rejects.toThrow("no `sh`");
});

test("each missing permission is named", async () => {
  const client = { can: async ({ resource }) => resource === "pods" };
  await expect(assertMayRunPods(client, "shop")).rejects.toThrow(
    'you may not create/patch/delete jobs or get/create pods/exec in namespace "shop".',
  );
});
