import * as v from "valibot";
import { expect, test } from "vitest";
import { DEPLOYMENTS, PODS } from "../../../../src/shared/kube/objects.ts";
import { diagnoseAgent } from "../../../../src/shared/resources/install/diagnose.ts";
import { agentManifest } from "../../../../src/shared/resources/install/manifest.ts";
import { UNPULLABLE } from "./setup.ts";

const declared = agentManifest({ namespace: "shop", slices: false, code: "", image: "nosuch:1" }).at(-1);
const { template } = declared.spec;
const deployment = (status = {}) => v.parse(DEPLOYMENTS.schema, { ...declared, status });
const pod = (status) =>
  v.parse(PODS.schema, { ...template, metadata: { ...template.metadata, name: "p", uid: "1" }, status });
const refused = (message) =>
  deployment({
    conditions: [{ type: "ReplicaFailure", status: "True", message: `pods "p" is forbidden: ${message}` }],
  });
const container = (status) => ({ containerStatuses: [{ name: "agent", ...status }] });
const UNSCHEDULED = {
  conditions: [{ type: "PodScheduled", status: "False", message: "0/3 nodes: Insufficient memory." }],
};

test.each([
  ["quota", "exceeded quota: q, requested: limits.memory=512Mi"],
  ["admission", 'violates PodSecurity "restricted:latest"'],
])("a pod that is refused for %s quotes the cluster's message", (kind, message) => {
  expect(diagnoseAgent(refused(message), [], [])).toMatchObject({
    kind,
    text: expect.stringContaining(`pod: ${message}.`),
  });
});

test("a refusal is ignored once the Deployment has changed or the pod exists", () => {
  const changed = refused("no");
  changed.metadata.generation = 2;
  expect(diagnoseAgent(changed, [], []).kind).toBe("starting");
  expect(diagnoseAgent(refused("no"), [pod({ phase: "Pending" })], []).kind).toBe("starting");
});

const log = "/devtunnel/agent.cjs:1\n\nTypeError: \u001b[31mboom\n    at main\n\nNode.js v22.1.0\n";
const backOff = { waiting: { reason: "CrashLoopBackOff" } };
test.each([
  ["image", UNPULLABLE, "nosuch:1: not found."],
  ["scheduling", UNSCHEDULED, "Insufficient memory."],
  ["scheduling", { phase: "Failed", message: "The node was low on memory." }, "low on memory."],
  [
    "crash",
    container({ state: backOff, lastState: { terminated: { exitCode: 1, message: log } } }),
    "1: TypeError: boom.",
  ],
  ["crash", container({ state: { terminated: { exitCode: 137, reason: "OOMKilled" } } }), "137: OOMKilled."],
  [
    "crash",
    container({ state: { waiting: { reason: "CreateContainerConfigError", message: "runs as root" } } }),
    "root.",
  ],
  ["crash", { initContainerStatuses: [{ name: "mesh", state: { terminated: { exitCode: 2 } } }] }, "container mesh"],
])("a pod's %s problem is named", (kind, status, message) => {
  expect(diagnoseAgent(deployment(), [pod(status)], [])).toMatchObject({
    kind,
    text: expect.stringContaining(message),
  });
});

test("a pod for which a node is being added is only starting", () => {
  const event = (uid) => ({ involvedObject: { uid }, reason: "TriggeredScaleUp", message: "" });
  expect(diagnoseAgent(deployment(), [pod(UNSCHEDULED)], [event("1")]).kind).toBe("starting");
  expect(diagnoseAgent(deployment(), [pod(UNSCHEDULED)], [event("another")]).kind).toBe("scheduling");
});
