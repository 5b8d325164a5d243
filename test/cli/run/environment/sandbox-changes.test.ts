import * as v from "valibot";
import { expect, test } from "vitest";
import { chooseSandboxWorkload, sandboxChangesFor } from "../../../../src/cli/run/environment/sandbox-changes.ts";
import { MemoryCluster } from "../../../../src/demo/kubernetes/memory-cluster.ts";
import { DEPLOYMENTS } from "../../../../src/shared/kube/objects.ts";
import { forkObjectName, resourceObjectName } from "../../../../src/shared/protocol/sandbox/names.ts";
import { SandboxSpec } from "../../../../src/shared/protocol/sandbox/spec.ts";
import { workload } from "../../sandbox/files.ts";

async function changes(local, ports = []) {
  const cluster = new MemoryCluster();
  const template = { spec: { containers: [{ name: "app", ports }] } };
  await cluster.create(DEPLOYMENTS, "shop", { metadata: { name: "cart" }, spec: { selector: {}, template } });
  const forks = [{ name: "new", forkOf: workload("cart") }];
  const spec = v.parse(SandboxSpec, { forks, local: [{ from: workload("web"), ...local }] });
  const sandbox = { name: "pr", spec, resources: [{ name: "db", outputs: ["make.url"] }] };
  return sandboxChangesFor(cluster, sandbox, chooseSandboxWorkload(sandbox, undefined), { name: "app", isMain: true });
}

const ofCart = (expression) => ({ name: "CART", valueFrom: { fork: { forkOf: workload("cart"), expression } } });

test("a local workload gets a fork's address, a resource's output and files, but no other container's", async () => {
  const env = [
    ofCart("{{.Service.Host}}:{{.Service.Port}}"),
    { name: "DB", valueFrom: { resource: { name: "db", outputKey: "url" } } },
    { name: "OLD", operation: "delete" },
    { name: "OTHER", container: "proxy", value: "x" },
  ];
  expect(await changes({ env, files: [{ path: "etc/a", value: "1" }] }, [{ containerPort: 81 }])).toEqual({
    variables: [
      { name: "CART", source: { value: `${forkObjectName("pr", "new")}.shop.svc:81` } },
      {
        name: "DB",
        source: { valueFrom: { secretKeyRef: { name: resourceObjectName("pr", "db"), key: "make.url" } } },
      },
      { name: "OLD", source: undefined },
    ],
    files: [{ name: "/etc/a", source: { value: "1" } }],
  });
});

test("a fork without a port fails only the change that asks for one", async () => {
  expect((await changes({ env: [ofCart("{{.Service.Host}}")] })).variables).toHaveLength(1);
  await expect(changes({ env: [ofCart("{{.Service.Port}}")] })).rejects.toThrow("a port of cart, which declares none");
});
