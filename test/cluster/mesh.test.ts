// No mesh runs here. Its resource kinds are registered, and a model of its proxy reads them to decide where a request
// goes.
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import {
  ENTRY,
  expectValid,
  httpRoute,
  PROXIES,
  to,
  under,
  virtualService,
} from "../shared/resources/intercept/mesh/objects.ts";
import type { Developer } from "./support/developer.ts";
import { expectRefusal, keyed, podOf, withoutAgent } from "./support/expectations.ts";
import { kubectl } from "./support/kubectl.ts";
import { Namespace } from "./support/namespace.ts";
import type { Peer } from "./support/peer.ts";
import { apply } from "./support/sandbox-files.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment } from "./support/workloads.ts";

const KINDS = {
  istio: { group: "networking.istio.io", version: "v1beta1", kind: "VirtualService", plural: "virtualservices" },
  gateway: { group: "gateway.networking.k8s.io", version: "v1", kind: "HTTPRoute", plural: "httproutes" },
};
const OURS = "devtunnel-test=mesh";

const namespace = new Namespace("mesh");
let ana: Developer;
let caller: Peer;
let local: string;
let before: Record<string, unknown>;
/** The strategies (`--via`) whose resource kind the cluster did not have. */
let lacking: string[];

function definition({ group, version, kind, plural }) {
  const openAPIV3Schema = { type: "object", "x-kubernetes-preserve-unknown-fields": true };
  return {
    apiVersion: "apiextensions.k8s.io/v1",
    kind: "CustomResourceDefinition",
    metadata: {
      name: `${plural}.${group}`,
      labels: { "devtunnel-test": "mesh" },
      annotations: { "api-approved.kubernetes.io": "unapproved, for a test" },
    },
    spec: {
      group,
      scope: "Namespaced",
      names: { kind, plural },
      versions: [{ name: version, served: true, storage: true, schema: { openAPIV3Schema } }],
    },
  };
}

const objects = async (via) => (await namespace.get(`${KINDS[via].plural}.${KINDS[via].group}`)).items;
const specs = async (via) => (await objects(via)).map(({ spec }) => spec);
const snapshot = async () => withoutAgent(await namespace.snapshot());
const intercept = (via) => ["intercept", "products", "--key", "ana", "--to", local, "--via", via];

async function route(via, headers, target = "/") {
  const inShop = JSON.stringify(await objects(via)).replaceAll(`.${namespace.name}.svc.`, ".shop.svc.");
  return PROXIES[via](JSON.parse(inShop), { headers, target });
}

/** Returns who responds to a caller whose proxy follows the routes. */
async function meshed(via, headers, target = "/") {
  const { to, set } = await route(via, headers, target);
  return (await caller.request(`http://${to}${target}`, { headers: { ...headers, ...set } })).by;
}

beforeAll(async () => {
  await kubectl(["delete", "customresourcedefinitions", "--selector", OURS]);
  const known = await kubectl(["get", "customresourcedefinitions", "--output", "name"]);
  lacking = Object.keys(KINDS).filter((via) => !known.includes(definition(KINDS[via]).metadata.name));
  await namespace.create(deployment("products"));
  [ana, caller] = await Promise.all([namespace.developer("ana"), namespace.caller()]);
  await ana.connect();
  [{ http: local }, before] = await Promise.all([ana.serve(), snapshot()]);
}, 300_000);
afterAll(async () => {
  await namespace.close();
  await kubectl(["delete", "customresourcedefinitions", "--selector", OURS, "--wait=false"]);
});

test("a kind that the cluster lacks is named, and nothing changes", async ({ skip }) => {
  skip(lacking.length === 0, "the cluster has both kinds");
  for (const via of lacking) expectRefusal(await ana.attempt(...intercept(via)), 1, KINDS[via].kind, "lacks");
  expect(await snapshot()).toEqual(before);
});

describe("with the kinds registered", () => {
  beforeAll(async () => {
    if (lacking.length === 0) return;
    await namespace.apply(lacking.map((via) => definition(KINDS[via])));
    await kubectl(["wait", "--for=condition=Established", "customresourcedefinitions", "--selector", OURS]);
  });

  test("a VirtualService gets matches ahead of its routes, again after an apply, and keeps later edits", async () => {
    const declared = (timeout) =>
      virtualService("products", { hosts: ["products"], http: [{ route: to("products"), timeout }] });
    const deploy = (timeout) =>
      kubectl(
        ["--namespace", namespace.name, "apply", "--server-side", "--filename", "-"],
        JSON.stringify(declared(timeout)),
      );
    await deploy("1s");
    const { via, intercepts } = await ana.json(...intercept("istio"));
    expect([via, intercepts[0].state]).toEqual(["istio", "unverified"]);
    expect((await snapshot())["Service/products"]).toEqual(before["Service/products"]);
    for (const object of await objects("istio")) expectValid(object);

    const fromLaptop = await (await ana.caller()).request("http://products/", { headers: keyed("ana") });
    expect([fromLaptop.by, (await ana.status()).intercepts[0].state]).toEqual(["ana", "unverified"]);
    await expect.poll(() => meshed("istio", { baggage: "a=1, devtunnel-key=ana" }), EVENTUALLY).toBe("ana");
    expect((await ana.status()).intercepts[0].state).toBe("active");
    expect((await route("istio", keyed("ana2"))).to).toBe("products");
    expect((await caller.request(`http://${ENTRY}/`)).by).toEqual(podOf("products"));

    await deploy("2s");
    await expect.poll(async () => (await route("istio", keyed("ana"))).to, EVENTUALLY).toBe(ENTRY);
    await ana.run("leave");
    expect(await specs("istio")).toEqual([declared("2s").spec]);
    expect(await snapshot()).toEqual(before);
    await deploy("3s");
  });

  test("HTTPRoutes outrank the user's, and follow sandboxes and route groups", async () => {
    const theirs = httpRoute("products", [under("/api", "products")]);
    await namespace.apply(theirs);
    await ana.run(...intercept("gateway"));
    await expect.poll(() => meshed("gateway", keyed("ana"), "/api/1"), EVENTUALLY).toBe("ana");

    const from = { kind: "Deployment", namespace: namespace.name, name: "products" };
    const spec = { labels: { team: "cart" }, local: [{ from, mappings: [{ port: 80, toLocal: local }] }] };
    const [sandbox, group] = await Promise.all([
      apply(ana, "sandbox", { name: "mine", spec }),
      apply(ana, "routegroup", { name: "cart", spec: { match: { label: { key: "team", value: "cart" } } } }),
    ]);
    for (const { routingKey } of [sandbox, group]) {
      await expect.poll(() => meshed("gateway", keyed(routingKey), "/api"), EVENTUALLY).toBe("ana");
    }
    for (const object of await objects("gateway")) expectValid(object);
    await ana.run("routegroup", "delete", "cart");
    await expect
      .poll(async () => (await route("gateway", keyed(group.routingKey), "/api")).to, EVENTUALLY)
      .toBe("products");

    await Promise.all([ana.run("sandbox", "delete", "mine"), ana.run("leave")]);
    await expect.poll(snapshot, EVENTUALLY).toEqual(before);
    expect(await specs("gateway")).toEqual([theirs.spec]);
  });

  test("an agent without the permissions says so, and uninstall restores what it cannot", async () => {
    const theirs = await specs("istio");
    await ana.run(...intercept("istio"));
    const { rules } = await namespace.get("role/devtunnel-agent");
    const others = rules.filter(({ resources }) => !/virtualservices|httproutes/.test(resources.join()));
    await namespace.kubectl(
      "patch",
      "role/devtunnel-agent",
      "--type=merge",
      "--patch",
      JSON.stringify({ rules: others }),
    );
    await namespace.waitForAgentPermission(false, "list", "virtualservices.networking.istio.io");
    expect((await ana.run("leave")).stderr).toMatch(/not restored yet.* may not list virtualservices/);
    expectRefusal(await ana.attempt(...intercept("gateway")), 1, "httproutes", "agent install");

    await ana.run("agent", "uninstall");
    expect(await specs("istio")).toEqual(theirs);
    expect(await snapshot()).toEqual(before);
  });
});
