import { describe, expect, onTestFinished, test, vi } from "vitest";
import { listPlugins } from "../../src/cli/sandbox/plugins.ts";
import { SERVICES } from "../../src/shared/kube/objects.ts";
import { restoreAbandoned } from "../../src/shared/resources/intercept/abandoned.ts";
import { developer, GATEWAYS, visit, WILDCARD } from "../agent/preview/setup.ts";
import { laptop, PRODUCTS, shop } from "../agent/setup.ts";
import { sandboxShop } from "../cli/sandbox/setup.ts";
import { divertedService, MESH_ROUTES, PATIENT, putObjects, sharedSandbox, WAYS } from "./cluster-objects.ts";
import { fixtureJson } from "./fixtures.ts";
import { missingFrom } from "./shape.ts";

/** Leaves out the names of slices, which end in random letters. */
const comparable = ({ objects }) => ({ ...objects, EndpointSlice: Object.values(objects.EndpointSlice) });

const missingObjects = (today, released) => missingFrom(comparable(today), comparable(released));

describe.each(WAYS)("a Service that the release diverted by %s", (via) => {
  const released = fixtureJson(`cluster/diverted-by-${via}.json`);

  async function withoutAgent() {
    const sample = await shop(PATIENT);
    await sample.agent.kill();
    putObjects(sample, released.objects);
    return sample;
  }

  async function expectRestored(sample) {
    await expect.poll(sample.managedRoles).toEqual([]);
    const [{ spec, metadata }, original] = [await sample.service(), released.before.Service.products];
    expect([spec, metadata.labels, metadata.annotations]).toEqual([original.spec, original.metadata.labels, {}]);
    for (const kind of MESH_ROUTES) {
      const routes = await sample.cluster.list(kind, { namespace: "shop" });
      expect(routes.map(({ spec }) => spec)).toEqual(Object.values(released.before[kind.kind]).map(({ spec }) => spec));
    }
    expect(await sample.who()).toBe("products");
  }

  test("is taken over by today's agent, which can then restore it", async () => {
    const sample = await withoutAgent();
    const ana = await laptop(await sample.addAgent({ timing: { ...PATIENT.timing, graceMs: 0 } }), "ana");
    expect((await ana.call("list", {})).diversions).toMatchObject([{ ...PRODUCTS, via, enabled: true }]);
    expect(await ana.call("disable", PRODUCTS)).toEqual({ wasEnabled: true, routes: 0 });
    await expectRestored(sample);
  });

  test("is restored by today's cleanup", async () => {
    const sample = await withoutAgent();
    const restored = await restoreAbandoned(sample.cluster, { namespaces: ["shop"], agentNamespace: "shop" });
    expect(restored).toEqual(["products.shop"]);
    await expectRestored(sample);
  });

  test("gets the same objects, labels and records from today's agent", async () => {
    expect(missingObjects(await divertedService(via), released)).toEqual([]);
  });
});

describe("what the release stored for a sandbox", () => {
  const released = fixtureJson("cluster/sandbox.json");

  /** Starts today's agent on the release's objects. The clock is set back, because sandboxes and links expire. */
  async function withNewAgent() {
    vi.useFakeTimers({ toFake: ["Date"], now: Date.parse(released.link.createdAt) + 1000, shouldAdvanceTime: true });
    onTestFinished(() => vi.useRealTimers());
    const sample = await sandboxShop();
    await sample.daemon.close();
    await sample.firstAgent.kill();
    putObjects(sample, released.objects);
    const newAgent = await sample.addAgent();
    return { ...sample, ...(await sample.laptop()), newAgent };
  }

  test("gives the same sandbox and route group, and both keys reach the fork", async () => {
    const { agent, chain } = await withNewAgent();
    const { workloads, mine: _, ...sandbox } = released.sandbox;
    await expect.poll(() => agent("get", { name: "pr-7" })).toMatchObject(sandbox);
    expect((await agent("get", { name: "pr-7" })).workloads).toMatchObject(
      workloads.map(({ name, type, of }) => ({ name, type, of })),
    );
    expect(await agent("getGroup", { name: "team" })).toMatchObject(released.group);
    for (const { routingKey } of [released.sandbox, released.group]) {
      await expect.poll(() => chain(routingKey)).toEqual(["frontend", "products-fork", "reviews"]);
    }
  });

  test("runs the delete steps of its resource, and leaves nothing of it", async () => {
    const { remove, steps, cluster } = await withNewAgent();
    await remove("pr-7");
    expect(steps.map(({ step }) => step)).toEqual(["delete.dump", "delete.drop"]);
    expect(await cluster.list(SERVICES, { labels: { "devtunnel/sandbox": true } })).toEqual([]);
  });

  test("opens its preview link with the address that the release gave out", async () => {
    const { newAgent } = await withNewAgent();
    const gate = await GATEWAYS.relay(newAgent, WILDCARD);
    const { url, ...link } = released.link;
    await expect.poll(async () => (await (await visit(gate, url)).get()).text).toContain("products-fork");
    expect((await (await developer(newAgent)).previews("list", {})).links).toMatchObject([link]);
  });

  test("gives the same plugin", async () => {
    const { cluster } = await withNewAgent();
    const { version: _, ...plugin } = JSON.parse(
      released.objects.ConfigMap["devtunnel-plugin-database"].data["plugin.json"],
    );
    expect(await listPlugins(cluster, "shop")).toMatchObject([{ ...plugin, name: "database", namespace: "shop" }]);
  });

  test("is what today's code stores", async () => {
    expect(missingObjects(await sharedSandbox(), released)).toEqual([]);
  });
});
