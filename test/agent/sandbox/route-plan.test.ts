import * as v from "valibot";
import { expect, test } from "vitest";
import { planSandboxRoutes } from "../../../src/agent/sandbox/route-plan.ts";
import { SERVICES } from "../../../src/shared/kube/objects.ts";

const service = (name, clusterIP) =>
  v.parse(SERVICES.schema, {
    metadata: { name, namespace: "shop" },
    spec: { clusterIP, selector: { app: "web" }, ports: [{ name: "http", port: 8080 }] },
  });

function plan(via) {
  const workload = { kind: "Deployment", namespace: "shop", name: "web" };
  const spec = { forks: [], local: [], virtual: [{ name: "web", workload }] };
  const shapes = { web: { labels: { app: "web" }, ports: {}, revision: "1" } };
  const services = [service("web", "10.96.0.5"), service("web-pods", "None")];
  const { routes, warnings } = planSandboxRoutes({ spec, shapes, force: false, via }, "shop", services);
  return { services: routes.map((route) => route.service), warnings };
}

test("a headless Service is left out with a warning, unless the sandbox asks for routers", () => {
  expect(plan(undefined)).toEqual({
    services: ["web"],
    warnings: [expect.stringMatching(/web-pods is headless.*--via pod/)],
  });
  expect(plan("pod")).toEqual({ services: ["web", "web-pods"], warnings: [] });
});
