import * as v from "valibot";
import { expect, test } from "vitest";
import { DEPLOYMENTS } from "../../../../src/shared/kube/objects.ts";
import { planSidecar, withoutSidecar } from "../../../../src/shared/resources/router/sidecar.ts";

const WEB = { name: "web", containerPort: 8080 };
const workloadOf = (...containers) =>
  v.parse(DEPLOYMENTS.schema, {
    metadata: { name: "products" },
    spec: { selector: {}, template: { spec: { containers } } },
  });
const podOf = (...containers) => workloadOf(...containers).spec.template;

function plan(workload, servicePorts, { pods = [], ports = [], openShift = false } = {}) {
  const services = [{ name: "products", pods, ports: servicePorts.map((port) => ({ protocol: "TCP", ...port })) }];
  return planSidecar({ workload, services, ports, code: "", image: "node", openShift });
}

test("the sidecar takes the port's name, and probes and hooks stay on the application", () => {
  const byName = { httpGet: { port: "web" } };
  const app = {
    name: "app",
    ports: [WEB, { name: "admin", containerPort: 9000 }],
    readinessProbe: byName,
    livenessProbe: { tcpSocket: { port: "admin" } },
    lifecycle: { postStart: byName, preStop: byName },
  };
  const { patch, serviceChanges } = plan(workloadOf({ name: "logs" }, app), [{ port: 80, targetPort: "web" }]);
  const direct = { httpGet: { port: "direct-8080" } };
  expect(patch.template.spec.containers).toEqual([
    { name: "logs" },
    {
      name: "app",
      ports: [{ containerPort: 8080, name: "direct-8080" }],
      readinessProbe: direct,
      lifecycle: { postStart: direct, preStop: direct },
    },
    expect.objectContaining({ name: "devtunnel-router", ports: [{ name: "web", containerPort: 61_100 }] }),
  ]);
  expect(serviceChanges).toEqual([]);
});

test.each([
  ["every pod has the name", [WEB], [WEB], true],
  ["the port has no name", [{ containerPort: 8080 }], [{ containerPort: 8080 }], false],
  ["another of the Service's pods lacks the name", [WEB], [{ containerPort: 8080 }], false],
  ["another of the Service's pods has the name on another port", [WEB], [{ ...WEB, containerPort: 9000 }], false],
])("whether a numeric targetPort may change now, if %s", (_, ports, otherPorts, isSafe) => {
  const pods = [podOf({ name: "app", ports: otherPorts })];
  const { serviceChanges } = plan(workloadOf({ name: "app", ports }), [{ port: 80, targetPort: 8080 }], { pods });
  expect(serviceChanges).toMatchObject([{ service: "products", port: 80, isSafe }]);
});

test("ports that do not speak HTTP are left alone, unless the user chooses them or there are no others", () => {
  const workload = workloadOf({ name: "app" });
  const taken = (...args) => plan(workload, ...args).ports.map(({ application }) => application);
  const ports = [{ port: 8080 }, { port: 5432 }, { port: 53, protocol: "UDP" }];
  expect([taken(ports), taken(ports, { ports: [5432] }), taken(ports.slice(1))]).toEqual([[8080], [5432], [5432]]);
  expect(() => taken(ports.slice(2))).toThrow("no TCP port");
});

test("a pod with the sidecar reads as it was before, and a later patch keeps the sidecar's ports", () => {
  const servicePorts = [{ port: 80, targetPort: "web" }];
  const { container } = plan(workloadOf({ name: "app", ports: [WEB] }), servicePorts);
  const patched = workloadOf({ name: "app", ports: [{ ...WEB, name: "direct-8080" }] }, container);
  expect(withoutSidecar(patched.spec.template.spec).containers).toMatchObject([{ name: "app", ports: [WEB] }]);
  expect(plan(patched, servicePorts, { ports: [7000] }).ports).toMatchObject([
    { name: "web", own: 61_100, application: 8080 },
    { name: "devtunnel-7000", own: 61_101, application: 7000 },
  ]);
});

test("on OpenShift the sidecar leaves its user id to the cluster", () => {
  const userOf = (openShift) =>
    plan(workloadOf({ name: "app" }), [{ port: 8080 }], { openShift }).container.securityContext.runAsUser;
  expect([userOf(true), userOf(false)]).toEqual([undefined, 7777]);
});
