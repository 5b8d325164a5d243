import { createServer, request as send } from "node:http";
import { describe, expect, test } from "vitest";
import { Tap } from "../../../../src/agent/traffic/tap.ts";
import { TapSet } from "../../../../src/agent/traffic/tap-set.ts";
import { PODS, SERVICES } from "../../../../src/shared/kube/objects.ts";
import { restoreAbandoned } from "../../../../src/shared/resources/intercept/abandoned.ts";
import { MESH_KINDS } from "../../../../src/shared/resources/intercept/mesh/mesh.ts";
import { ENTRY, PROXIES, to, virtualService } from "../../../shared/resources/intercept/mesh/objects.ts";
import { ruleFor } from "../../../support/rules.ts";
import { until } from "../../../support/until.ts";
import { laptop, PRODUCTS, shop } from "../../setup.ts";

async function meshedShop(via, options = {}) {
  const sample = await shop(options);
  const { resource } = MESH_KINDS[via];
  const objects = () => sample.cluster.list(resource, { namespace: "shop" });
  const route = async (request) => PROXIES[via](await objects(), request);
  const goesTo = async (key) => (await route({ headers: { "x-devtunnel-key": key } })).to;
  return {
    ...sample,
    objects,
    route,
    goesTo,
    resource,
    /** Sends a request as a caller in the mesh would, and returns the name of the server that handled it. */
    async meshed(key?) {
      const headers = key ? { "x-devtunnel-key": key } : {};
      const { to, set } = await route({ headers });
      return (await sample.fetch(`http://${to}.shop/`, { ...headers, ...set })).text.split(/\s/)[0];
    },
    addSidecar: ({ metadata }) =>
      sample.cluster.patch(PODS, "shop", metadata.name, { spec: { initContainers: [{ name: "istio-proxy" }] } }),
  };
}

const TAP_ID = "4bf92f3577b34da6a3ce929d0e0e4736";

function tapOf(kind, more, rule = {}) {
  const own = ruleFor("ana", rule);
  return { id: TAP_ID, kind, services: [PRODUCTS], rule: own, ...more };
}

describe.each(["istio", "gateway"])("diverting by %s", (via) => {
  test("leaves the Service alone, follows the routes, and is unverified until the mesh sends a request", async () => {
    const cluster = await meshedShop(via);
    const before = await cluster.service();
    const [ana, bob] = [await laptop(cluster, "ana"), await laptop(cluster, "bob")];
    expect((await ana.intercept({ via })).routes).toMatchObject([{ state: "unverified" }]);
    expect(await cluster.who("ana", `http://${ENTRY}.shop/`)).toBe("ana");
    expect(await cluster.who("nobody", `http://${ENTRY}.shop/`)).toBe("products");
    expect(await ana.routes()).toMatchObject([{ state: "unverified", seen: 2 }]);

    expect([await cluster.meshed("ana"), await cluster.meshed(), await cluster.meshed("bob")]).toEqual([
      "ana",
      "products",
      "products",
    ]);
    expect(await ana.routes()).toMatchObject([{ state: "active", seen: 3 }]);
    expect((await bob.intercept()).diversion.via).toBe(via);
    await ana.leave();
    expect([await cluster.goesTo("ana"), await cluster.meshed("bob")]).toEqual(["products", "bob"]);

    expect(await bob.leave()).toEqual({ warnings: [] });
    expect(await cluster.service()).toEqual(before);
    expect([await cluster.objects(), await cluster.managedRoles()]).toEqual([[], []]);
  });

  test("a recording gets its key's requests for as long as it lasts", async () => {
    const cluster = await meshedShop(via);
    const ana = await laptop(cluster, "ana");
    await ana.call("tap", tapOf("record", { via }));
    expect([await cluster.goesTo("ana"), await cluster.goesTo("bob")]).toEqual([ENTRY, "products"]);
    await ana.call("untap", { ids: [TAP_ID] });
    expect([await cluster.objects(), await cluster.managedRoles()]).toEqual([[], []]);
  });

  test("a trace gets the requests with its key or its id, and everyone else's keep their routes", async () => {
    const cluster = await meshedShop(via);
    await (await laptop(cluster, "bob")).intercept({ via });
    await (await laptop(cluster, "ana")).call("tap", tapOf("trace", { via: "selector" }, { all: true }));
    const traced = async (id) => (await cluster.route({ headers: { traceparent: `00-${id}-00f067aa0ba902b7-01` } })).to;
    expect([await cluster.goesTo("ana"), await traced(TAP_ID)]).toEqual([ENTRY, ENTRY]);
    expect([(await cluster.route({})).to, await traced("1".repeat(32))]).toEqual(["products", "products"]);
  });

  test("an agent in another namespace is reached through a slice", async () => {
    const cluster = await meshedShop(via, { namespace: "devtunnel", namespaces: ["shop"] });
    const ana = await laptop(cluster, "ana");
    await ana.intercept({ via });
    expect(await cluster.meshed("ana")).toBe("ana");
    await ana.leave();
    expect([await cluster.objects(), await cluster.managedRoles()]).toEqual([[], []]);
  });

  test.each(["shop", "devtunnel"])("a successor in %s takes over", async (namespace) => {
    const cluster = await meshedShop(via, { namespace, namespaces: ["shop"], timing: { handOverMs: 5000 } });
    await (await laptop(cluster, "ana")).intercept({ via });
    const { uid } = (await cluster.service(ENTRY)).metadata;
    const successor = await cluster.addAgent();
    expect(await cluster.goesTo("ana")).toBe(ENTRY);
    await cluster.agent.stop();
    expect((await (await laptop(successor, "ana")).intercept()).diversion.via).toBe(via);
    expect(await cluster.meshed("ana")).toBe("ana");
    expect((await cluster.service(ENTRY)).metadata.uid).toBe(uid);
  });

  test.each([
    ["the next agent", (cluster) => cluster.addAgent({ timing: { graceMs: 0 } })],
    ["cleanup", (cluster) => restoreAbandoned(cluster.cluster, { namespaces: ["shop"], agentNamespace: "shop" })],
  ])("%s restores a Service that a lost agent left diverted", async (_, restore) => {
    const cluster = await meshedShop(via);
    await (await laptop(cluster, "ana")).intercept({ via });
    await cluster.agent.kill();
    expect(await cluster.meshed()).toBe("products");
    await restore(cluster);
    await until(async () => (await cluster.managedRoles()).length === 0);
    expect(await cluster.objects()).toEqual([]);
  });

  test("changes nothing if a permission is missing or the mesh cannot express a matcher", async () => {
    const plural = MESH_KINDS[via].resource.plural;
    const cluster = await meshedShop(via, {
      permissions: ({ resource, verb }) => resource !== plural || verb !== "patch",
    });
    await expect((await laptop(cluster, "ana")).intercept({ via })).rejects.toThrow(`to patch ${plural} in shop`);
    const permitted = await meshedShop(via);
    const rule = { matchers: [{ type: "clientIp", cidr: "10.0.0.1" }] };
    await expect((await laptop(permitted, "ana")).intercept({ via, rule })).rejects.toThrow("--client-ip 10.0.0.1");
    for (const each of [cluster, permitted])
      expect([await each.objects(), await each.managedRoles()]).toEqual([[], []]);
  });
});

test("a re-applied VirtualService gets its matches again, until something keeps undoing them", async () => {
  const cluster = await meshedShop("istio");
  const userObject = virtualService("products", { hosts: ["products"], http: [{ route: to("products") }] });
  await cluster.cluster.create(cluster.resource, "shop", userObject);
  const ana = await laptop(cluster, "ana");
  await ana.intercept({ via: "istio" });
  const apply = (timeout) =>
    cluster.cluster.patch(cluster.resource, "shop", "products", {
      spec: { http: [{ route: to("products"), timeout }] },
    });
  for (const timeout of ["1s", "2s"]) {
    await apply(timeout);
    await until(async () => (await cluster.goesTo("ana")) === ENTRY && (await ana.routes())[0].state === "unverified");
  }
  await apply("3s");
  await until(async () => (await cluster.managedRoles()).length === 0);
  expect(await ana.routes()).toMatchObject([{ state: "failed", reason: expect.stringContaining("keeps undoing") }]);
  expect((await cluster.objects())[0].spec.http).toEqual([{ route: to("products"), timeout: "3s" }]);
});

test("for pods in a mesh the error suggests --via istio, which needs no --force", async () => {
  const cluster = await meshedShop("istio");
  for (const pod of await cluster.cluster.list(PODS, { labels: { app: "products" } })) await cluster.addSidecar(pod);
  const ana = await laptop(cluster, "ana");
  await expect(ana.intercept()).rejects.toMatchObject({ hint: expect.stringContaining("--via istio") });
  await ana.intercept({ via: "istio" });
  expect(await cluster.meshed("ana")).toBe("ana");
});

test("an agent in the mesh proves the matches with a probe, which reaches no laptop", async () => {
  const cluster = await meshedShop("istio");
  await cluster.addSidecar(cluster.agent.pod);
  // The Service's only endpoint stands in for the agent's sidecar.
  const pod = await cluster.node.addPod({ name: "sidecar", namespace: "shop", labels: { app: "sidecar" } });
  const network = cluster.networkOf(pod);
  const sidecar = createServer(async ({ method, url, headers }, response) => {
    const { to, set } = await cluster.route({ target: url, headers });
    if (to !== ENTRY) return response.end();
    const socket = await network.connect({ address: (await cluster.service(ENTRY)).spec.clusterIP, port: 80 });
    const onward = { method, path: url, headers: { ...headers, ...set }, createConnection: () => socket };
    send(onward, ({ statusCode }) => response.writeHead(statusCode).end())
      .on("error", () => response.destroy())
      .end();
  });
  await network.listen(8080, (socket) => sidecar.emit("connection", socket));
  await cluster.node.setReady(pod, true);
  const { ports } = (await cluster.service()).spec;
  await cluster.patch({ spec: { selector: { app: "sidecar" }, ports: [{ ...ports[0], targetPort: 8080 }] } });
  const ana = await laptop(cluster, "ana");
  expect((await ana.intercept({ via: "istio", rule: { all: true } })).routes).toMatchObject([
    { state: "active", matched: 0 },
  ]);
});

test("another agent may not divert a Service that is already diverted by a mesh", async () => {
  const cluster = await meshedShop("istio");
  await (await laptop(cluster, "ana")).call("enable", { ...PRODUCTS, via: "istio" });
  const other = await cluster.addAgent({ namespace: "devtunnel", namespaces: ["shop"] });
  await expect((await laptop(other, "bob")).intercept()).rejects.toThrow("has already diverted products");
  expect(await cluster.cluster.get(SERVICES, "shop", ENTRY)).toBeDefined();
});

test("a tap that follows a sandbox adds no mesh matches, so its matchers cannot fail other routes", () => {
  const port = { ...PRODUCTS, port: 80 };
  const matchers = [{ type: "clientIp", cidr: "10.0.0.1" }];
  const request = tapOf("record", { services: [], sandbox: { name: "pr" } }, { matchers });
  const taps = new TapSet([new Tap({ request, maySee: () => true })]);
  const routes = [{ spec: { ...port, sandbox: "pr" }, rule: { key: "pr" }, aliases: [] }];
  expect(taps.forPort(port, routes)).toBeDefined();
  expect(taps.meshRulesFor(port, routes)).toEqual([]);
});
