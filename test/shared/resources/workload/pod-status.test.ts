import * as v from "valibot";
import { expect, test } from "vitest";
import { PODS } from "../../../../src/shared/kube/objects.ts";
import { podProblem } from "../../../../src/shared/resources/workload/pod-status.ts";

const podWith = (status) => v.parse(PODS.schema, { metadata: { name: "fork" }, spec: {}, status });
const crashing = (restartCount) => ({
  name: "migrate",
  restartCount,
  state: { waiting: { reason: "CrashLoopBackOff" } },
  lastState: { terminated: { exitCode: 1, message: "ERROR: no such table\n" } },
});
const text = "the container migrate ended with status 1: ERROR: no such table";

test.each(["containerStatuses", "initContainerStatuses"])("the third restart among the %s is final", (list) => {
  expect(podProblem(podWith({ [list]: [crashing(2)] }))).toEqual({ text, isFinal: false });
  expect(podProblem(podWith({ [list]: [crashing(3)] }))).toEqual({ text, isFinal: true });
});

test("the restarts of an init container that succeeded in the end do not count against the others", () => {
  const waited = { name: "wait", restartCount: 5, state: { terminated: { exitCode: 0 } } };
  const pod = podWith({ initContainerStatuses: [waited], containerStatuses: [crashing(1)] });
  expect(podProblem(pod)).toEqual({ text, isFinal: false });
});
