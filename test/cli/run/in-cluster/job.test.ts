import { spawnSync } from "node:child_process";
import * as v from "valibot";
import { expect, test } from "vitest";
import { expandReferences } from "../../../../src/cli/run/environment/variables.ts";
import { MISSING_TOOL_EXIT_CODE, temporaryJob } from "../../../../src/cli/run/in-cluster/job.ts";
import { DEPLOYMENTS } from "../../../../src/shared/kube/objects.ts";
import { needs } from "../../../support/platform.ts";

function podFor(podSpec = {}) {
  const app = {
    name: "app",
    livenessProbe: { tcpSocket: { port: 80 } },
    ports: [{ containerPort: 80, hostPort: 80 }],
    volumeMounts: ["/app/", "/app/config"].map((mountPath) => ({ name: "shared", mountPath })),
  };
  const template = { metadata: { labels: { app: "web" } }, spec: { containers: [app], ...podSpec } };
  const { spec } = v.parse(DEPLOYMENTS.schema, { metadata: { name: "web" }, spec: { selector: {}, template } });
  const source = { name: "deployment/web", blueprint: spec };
  const options = {
    name: "web-run",
    source,
    container: "app",
    synced: ["/app"],
    variables: { A: "$(B)" },
    owner: "ana",
  };
  return JSON.parse(JSON.stringify(temporaryJob(options))).spec.template;
}

test("the copy has no label, probe or node port of the original, and syncs into a volume of its own", () => {
  const { metadata, spec } = podFor();
  const [app] = spec.containers;
  expect(Object.keys(metadata.labels).filter((key) => !key.startsWith("devtunnel/"))).toEqual([]);
  expect(JSON.stringify(app)).not.toMatch(/Probe|hostPort/);
  expect(app.env).toEqual([{ name: "A", value: "$$(B)" }]);
  expect(app.volumeMounts).toEqual([
    { name: "shared", mountPath: "/app/config" },
    { name: "devtunnel-sync-0", mountPath: "/app" },
  ]);
});

test("a workload on the node's network is refused", () => {
  expect(() => podFor({ hostNetwork: true })).toThrow("the node's network");
});

test("an image without tar says so", () => {
  needs("sh");
  const [, ...args] = podFor().spec.initContainers[0].command.map((word) =>
    String(expandReferences(word, () => undefined)),
  );
  const { status, stdout } = spawnSync("/bin/sh", args, { env: { PATH: "/absent" }, encoding: "utf8" });
  expect([status, stdout]).toEqual([MISSING_TOOL_EXIT_CODE, "tar\n"]);
});
