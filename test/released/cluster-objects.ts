// These functions make devtunnel write its objects into an in-memory cluster, and copy objects out of and into one. The
// release ran the same functions to write fixtures/cluster.

import { SECRETS } from "../../src/cli/sandbox/apply/resource-steps.ts";
import { DEPLOYMENTS, ENDPOINT_SLICES, SERVICES } from "../../src/shared/kube/objects.ts";
import { MESH_KINDS } from "../../src/shared/resources/intercept/mesh/mesh.ts";
import { CONFIG_MAPS, ROLE_BINDINGS, ROLES } from "../../src/shared/resources/kinds.ts";
import { JOBS } from "../../src/shared/resources/sandbox.ts";
import { developer, GATEWAYS, WILDCARD } from "../agent/preview/setup.ts";
import { laptop, PRODUCTS, shop } from "../agent/setup.ts";
import { forkOf, workload } from "../cli/sandbox/files.ts";
import { sandboxShop } from "../cli/sandbox/setup.ts";
import { to, virtualService } from "../shared/resources/intercept/mesh/objects.ts";

export const MESH_ROUTES = [MESH_KINDS.istio.resource, MESH_KINDS.gateway.resource];
const KINDS = [
  SERVICES,
  DEPLOYMENTS,
  ENDPOINT_SLICES,
  CONFIG_MAPS,
  SECRETS,
  ROLES,
  ROLE_BINDINGS,
  JOBS,
  ...MESH_ROUTES,
];

const isMadeByKubernetes = ({ metadata }) =>
  metadata.labels["endpointslice.kubernetes.io/managed-by"] === "endpointslice-controller.k8s.io";

/** Returns the objects of each kind, by name. Pods and the slices that Kubernetes keeps for them are left out. */
function objectsIn({ cluster }) {
  const named = (kind) =>
    cluster.store
      .list(kind)
      .filter((object) => !isMadeByKubernetes(object))
      .map((object) => [object.metadata.name, object]);
  return structuredClone(Object.fromEntries(KINDS.map((kind) => [kind.kind, Object.fromEntries(named(kind))])));
}

/** Puts saved objects into a cluster. That gives each a new uid, so references to their owners are updated too. */
export function putObjects({ cluster: { store } }, saved) {
  const objects = KINDS.flatMap((kind) => Object.values(saved[kind.kind]).map((object) => ({ kind, object })));
  const newUids = new Map(
    objects.map(({ kind, object }) => [object.metadata.uid, store.put(kind, object).metadata.uid]),
  );
  for (const { kind, object } of objects) {
    store.put(
      kind,
      JSON.parse(JSON.stringify(object), (_, value) => newUids.get(value) ?? value),
    );
  }
}

export const WAYS = ["selector", "slices", "istio", "gateway"];

/** A busy machine may take long to prove that a Service is diverted. */
export const PATIENT = { timing: { probeMs: 30_000 } };

/** The Service `products` is enabled, and has an intercept. With Istio it had a VirtualService of its own before. */
export async function divertedService(via) {
  const sample = await shop(PATIENT);
  if (via === "istio") {
    const spec = { hosts: ["products"], http: [{ route: to("products") }] };
    await sample.cluster.create(MESH_KINDS.istio.resource, "shop", virtualService("products", spec));
  }
  const before = objectsIn(sample);
  const ana = await laptop(sample, "ana");
  await ana.call("enable", { ...PRODUCTS, via });
  await ana.intercept({ via });
  return { before, objects: objectsIn(sample) };
}

/** A sandbox with a fork and a resource from a plugin, a route group that selects it, and a preview link to it. */
export async function sharedSandbox() {
  const sample = await sandboxShop();
  await GATEWAYS.relay(sample.firstAgent, WILDCARD);
  await sample.plugin("database", {
    create: [{ name: "make", script: "true", outputs: [{ name: "url", valueFromPath: "/tmp/url" }] }],
    delete: ["dump", "drop"].map((name) => ({ name, script: "true" })),
  });
  const env = [{ name: "URL", valueFrom: { resource: { name: "db", outputKey: "make.url" } } }];
  const endpoints = [{ name: "web", target: "http://frontend.shop.svc" }];
  await sample.apply("pr-7", {
    labels: { team: "shop" },
    ttl: { duration: "2d" },
    resources: [{ name: "db", plugin: "database" }],
    forks: [forkOf("products", "products-fork", { env })],
    virtual: [{ workload: workload("reviews") }],
    defaultRouteGroup: { endpoints },
  });
  const spec = { match: { label: { key: "team", value: "sh*" } }, endpoints };
  const group = await sample.agent("applyGroup", { name: "team", namespace: "shop", spec });
  const link = await (await developer(sample.firstAgent)).link({ subject: { type: "sandbox", name: "pr-7" } });
  return { sandbox: await sample.agent("get", { name: "pr-7" }), group, link, objects: objectsIn(sample) };
}
