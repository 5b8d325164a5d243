import * as v from "valibot";
import { expect, test } from "vitest";
import { planFork } from "../../../../src/cli/sandbox/apply/fork.ts";
import { DEPLOYMENTS } from "../../../../src/shared/kube/objects.ts";
import { forkObjectName } from "../../../../src/shared/protocol/sandbox/names.ts";
import { ForkSpec } from "../../../../src/shared/protocol/sandbox/spec.ts";
import { workload } from "../files.ts";

const label = (key) => ({ valueFrom: { fieldRef: { fieldPath: `metadata.labels['${key}']` } } });

function plan(customizations = {}, { pod = {}, spec = {} } = {}) {
  const containers = [
    { name: "proxy", image: "proxy" },
    {
      name: "app",
      image: "app",
      ports: [{ name: "web", containerPort: 8080, hostPort: 80 }],
      env: [
        { name: "A", value: "1" },
        { name: "APP", ...label("app") },
      ],
    },
  ];
  const metadata = {
    labels: { app: "cart", tier: "web", "sidecar.istio.io/inject": "true" },
    annotations: { "kubectl.kubernetes.io/default-container": "app" },
  };
  const template = { metadata, spec: { containers, ...pod } };
  const original = v.parse(DEPLOYMENTS.schema, {
    metadata: { name: "cart" },
    spec: { replicas: 9, selector: {}, template, ...spec },
  });
  const context = {
    name: "pr",
    routingKey: "key",
    resources: [],
    spec: { forks: [{ forkOf: workload("other") }], local: [], virtual: [] },
    originalOf: () => ({
      spec: { template: { metadata: {}, spec: { containers: [{ ports: [{ containerPort: 81 }] }] } } },
    }),
  };
  const fieldError = (keys, message) => new Error(`${keys.join(".")} ${message}`);
  const fork = planFork(original, v.parse(ForkSpec, { forkOf: workload("cart"), customizations }), context, fieldError);
  const made = JSON.parse(JSON.stringify(fork.spec));
  return { ...fork, made, app: made.template.spec.containers.find(({ name }) => name === "app") };
}

const inPod = (spec) => ({ spec: { template: { spec } } });

test("a fork has one pod, with no label that anything selects the original by, and no port of the node", () => {
  const { made, app, shape, name } = plan();
  expect(made.replicas).toBe(1);
  expect(made.template.metadata.labels).toEqual({
    "sidecar.istio.io/inject": "true",
    "devtunnel/role": "fork",
    "devtunnel/sandbox": "pr",
    "devtunnel/fork": name,
    "devtunnel/fork-of": "cart",
  });
  expect(app.ports[0].hostPort).toBeUndefined();
  expect(shape).toMatchObject({ labels: { app: "cart" }, ports: { web: 8080 } });
  expect(() => plan({}, { pod: { hostNetwork: true } })).toThrow("uses the node's network");
});

test("a variable that shows a label keeps the original's value", () => {
  const { made, app } = plan();
  const [, annotation] = /^metadata\.annotations\['(.*)'\]$/.exec(app.env[1].valueFrom.fieldRef.fieldPath);
  expect(made.template.metadata.annotations[annotation]).toBe("cart");
});

test("images and variables go to the main container, and a variable keeps its place", () => {
  const fork = { forkOf: workload("other"), expression: "http://{{ .Service.Host }}:{{.Service.Port}}" };
  const env = [
    { name: "A", valueFrom: { secret: { name: "s", key: "k" } } },
    { name: "APP", operation: "delete" },
    { name: "URL", valueFrom: { fork } },
  ];
  const { app } = plan({ images: [{ image: "new" }], env });
  expect(app.image).toBe("new");
  expect(app.env.filter(({ name }) => !/^(DEVTUNNEL|SIGNADOT)_/.test(name))).toEqual([
    { name: "A", valueFrom: { secretKeyRef: { name: "s", key: "k" } } },
    { name: "URL", value: `http://${forkObjectName("pr", "other")}.shop.svc:81` },
  ]);
  expect(app.env).toContainEqual({ name: "SIGNADOT_SANDBOX_ROUTING_KEY", value: "key" });
  expect(() => plan({ images: [{ image: "new", container: "ap" }] })).toThrow(
    "images.0.container names no container of cart",
  );
});

test("a strategic patch pairs list items by name, a merge patch replaces lists, and a JSON patch goes by path", () => {
  const containers = [{ name: "app", args: ["-v"], env: [{ name: "A", value: "2" }] }];
  const strategic = plan({
    patch: { value: inPod({ containers: [...containers, { name: "proxy", $patch: "delete" }] }) },
  });
  expect(strategic.made.template.spec.containers).toHaveLength(1);
  expect(strategic.app).toMatchObject({
    image: "app",
    args: ["-v"],
    env: expect.arrayContaining([{ name: "A", value: "2" }, expect.objectContaining({ name: "APP" })]),
  });
  expect(plan({ patch: { type: "merge", value: inPod({ containers }) } }).app.env).toEqual(containers[0].env);
  expect(
    plan({ patch: { type: "json", value: '[{"op":"replace","path":"/spec/replicas","value":3}]' } }).made.replicas,
  ).toBe(3);
});

test.each([
  [{ type: "json", value: [{ op: "replace", path: "/spec/nothing", value: 1 }] }, "(/spec/nothing)"],
  [{ type: "json", value: [{ op: "add", path: "/__proto__/x", value: 1 }] }, "patch.value"],
  [{ value: inPod({ containers: [{ image: "x" }] }) }, 'an item of containers lacks its "name"'],
  [{ type: "merge", value: { spec: { replicas: "many" } } }, "leaves spec.replicas invalid"],
])("the patch %j is refused", (patch, message) => {
  expect(() => plan({ patch })).toThrow(message);
});

test("a StatefulSet's claims become empty volumes that go with the pod", () => {
  const claim = { accessModes: ["ReadWriteOnce"] };
  const { made } = plan({}, { spec: { volumeClaimTemplates: [{ metadata: { name: "data" }, spec: claim }] } });
  expect(made.template.spec.volumes).toEqual([{ name: "data", ephemeral: { volumeClaimTemplate: { spec: claim } } }]);
});
