import * as v from "valibot";
import { expect, onTestFinished, test } from "vitest";
import { watchTarget } from "../../src/forwarder/watch-target.ts";
import { KubeError } from "../../src/shared/kube/cluster.ts";
import { PODS } from "../../src/shared/kube/objects.ts";
import { until } from "../support/until.ts";
import { pod } from "./setup.ts";

test("a polled pod that has gone stays gone while the cluster does not respond", async () => {
  const responses = [v.parse(PODS.schema, pod("a")), undefined];
  const cluster = {
    watch: () => Promise.reject(new KubeError(403, "Forbidden")),
    get: async () => (responses.length > 0 ? responses.shift() : Promise.reject(new KubeError(0, "No response"))),
  };
  const [stop, counts] = [new AbortController(), []];
  onTestFinished(() => stop.abort());
  const spec = { namespace: "shop", subject: { kind: "pod", name: "a" } };
  const watched = await watchTarget(cluster, spec, () => counts.push(watched.pods().length), stop.signal);
  expect(watched.pods()).toHaveLength(1);
  await until(() => counts.length === 2);
  expect(counts).toEqual([0, 0]);
});
