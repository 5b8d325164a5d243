import { setTimeout as delay } from "node:timers/promises";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { MemoryCluster } from "../../../src/demo/kubernetes/memory-cluster.ts";
import { PODS, SERVICES } from "../../../src/shared/kube/objects.ts";
import { restoreAbandoned } from "../../../src/shared/resources/intercept/abandoned.ts";
import { readUndoRecord } from "../../../src/shared/resources/intercept/undo-record.ts";
import { until } from "../../support/until.ts";
import { laptop, PRODUCTS, shop } from "../setup.ts";

describe.each(["selector", "slices"])("diverting by %s", (via) => {
  test("routes by key, and leaves the Service as it was", async () => {
    const cluster = await shop();
    const before = await cluster.service();
    const ana = await laptop(cluster, "ana");

    expect((await ana.intercept({ via })).routes).toMatchObject([{ state: "active", port: 80 }]);
    expect([await cluster.who("ana"), await cluster.who(), await cluster.who("ana2")]).toEqual([
      "ana",
      "products",
      "products",
    ]);
    expect(await cluster.managedRoles()).toEqual(expect.arrayContaining(["origin", "fallback"]));

    expect(await ana.leave()).toEqual({ warnings: [] });
    const after = await cluster.service();
    expect(after.spec).toEqual(before.spec);
    expect(after.metadata.annotations).toEqual({});
    await until(async () => (await cluster.managedRoles()).length === 0);
  });

  test("traffic returns to the pods when the agent is lost, and anyone can then restore the Service", async () => {
    const cluster = await shop();
    const before = await cluster.service();
    await (await laptop(cluster, "ana")).intercept({ via });
    await cluster.agent.kill();
    await until(async () => (await cluster.who("ana")) === "products");

    const scope = { namespaces: ["shop"], agentNamespace: "shop" };
    expect(await restoreAbandoned(cluster.cluster, scope)).toEqual(["products.shop"]);
    expect((await cluster.service()).spec).toEqual(before.spec);
    await until(async () => (await cluster.managedRoles()).length === 0);
  });

  test("a successor takes the Service over, and it stays enabled", async () => {
    const cluster = await shop({ timing: { handOverMs: 20_000, settleMs: 500 } });
    await (await laptop(cluster, "ana")).call("enable", { ...PRODUCTS, via });
    const diverted = await cluster.service();
    const successor = await cluster.addAgent();
    await cluster.agent.stop();

    expect((await cluster.service()).spec).toEqual(diverted.spec);
    const ana = await laptop(successor, "ana");
    expect((await ana.intercept()).diversion).toMatchObject({ via, enabled: true, state: "active" });
    expect(await cluster.who("ana")).toBe("ana");
  });

  test("an agent that is still reading the Service when its successor appears leaves it diverted", async () => {
    const logged = [];
    const cluster = await shop({ timing: { handOverMs: 20_000, settleMs: 500 }, log: (text) => logged.push(text) });
    await (await laptop(cluster, "ana")).call("enable", { ...PRODUCTS, via });
    const { get } = MemoryCluster.prototype;
    const slow = vi.spyOn(MemoryCluster.prototype, "get").mockImplementation(async function (...args) {
      await delay(50);
      return get.apply(this, args);
    });
    onTestFinished(() => slow.mockRestore());
    const [, successor] = await Promise.all([cluster.agent.stop(), cluster.addAgent()]);
    slow.mockRestore();

    expect(logged).not.toContain("products.shop: restored");
    const ana = await laptop(successor, "ana");
    expect((await ana.intercept()).diversion).toMatchObject({ via, enabled: true, state: "active" });
  });

  test("an agent with no successor restores the Service as it shuts down", async () => {
    const cluster = await shop();
    const before = await cluster.service();
    await (await laptop(cluster, "ana")).intercept({ via });
    await cluster.agent.stop();
    expect((await cluster.service()).spec).toEqual(before.spec);
    await until(async () => (await cluster.managedRoles()).length === 0);
  });

  test("the next agent restores the Service, whichever write the last one crashed at", async () => {
    let attempts = 0;
    for (let crashed = true; crashed; attempts++) {
      let writes = attempts;
      crashed = false;
      const cluster = await shop({
        timing: { graceMs: 50 },
        permissions: ({ verb }) => {
          if (["create", "patch", "delete"].includes(verb) && writes-- === 0) {
            crashed = true;
            void cluster.agent.kill();
          }
          return !crashed;
        },
      });
      const before = await cluster.service();
      const ana = await laptop(cluster, "ana");
      await ana
        .intercept({ via })
        .then(() => ana.leave())
        .catch(() => {});
      await cluster.agent.kill();

      await cluster.addAgent({ permissions: () => true });
      await until(async () => (await cluster.managedRoles()).length === 0);
      expect((await cluster.service()).spec).toEqual(before.spec);
      expect(await cluster.who()).toBe("products");
    }
    expect(attempts).toBeGreaterThan(6);
  });

  test("the next agent serves the same ports of a half-restored Service, whose callers may still be sent there", async () => {
    const cluster = await shop({ permissions: ({ verb }) => verb !== "delete" });
    const ana = await laptop(cluster, "ana");
    await ana.intercept({ via });
    const [{ agentPort }] = readUndoRecord(await cluster.service()).ports;
    ana.leave().catch(() => {});
    await until(async () => readUndoRecord(await cluster.service()) === undefined);
    await cluster.agent.kill();

    const { address } = cluster.networkOf((await cluster.addAgent()).pod);
    expect(await cluster.who(undefined, `http://${address}:${agentPort}/`)).toBe("products");
  });

  test("a teammate's edits to a diverted Service survive the restore", async () => {
    const cluster = await shop();
    const ana = await laptop(cluster, "ana");
    await ana.intercept({ via });
    const extra = { name: "extra", port: 81, protocol: "TCP", targetPort: 8080 };
    await cluster.patch({
      spec: { selector: { tier: "web" }, ports: [...(await cluster.service()).spec.ports, extra] },
    });
    await until(async () => (await cluster.service("products-devtunnel-origin")).spec.selector.tier === "web");

    await ana.leave();
    const { selector, ports } = (await cluster.service()).spec;
    expect(selector).toEqual({ app: "products", tier: "web" });
    expect(ports.map(({ targetPort }) => targetPort)).toEqual(["http", 8080]);
  });
});

describe("a Service that is applied again", () => {
  async function revert(cluster, { spec }) {
    await cluster.patch({ spec });
    await until(async () => JSON.stringify((await cluster.service()).spec) !== JSON.stringify(spec));
  }

  test("is diverted again, and by slices once that keeps happening", async () => {
    const cluster = await shop();
    const before = await cluster.service();
    const ana = await laptop(cluster, "ana");
    await ana.intercept();
    await revert(cluster, before);
    expect((await cluster.service()).spec.selector).toEqual({ app: "devtunnel-agent" });
    await revert(cluster, before);
    await revert(cluster, before);

    expect((await cluster.service()).spec.selector).toMatchObject({ app: "products" });
    await until(async () => (await ana.routes())[0].state === "active");
    expect(await cluster.who("ana")).toBe("ana");
  });

  test("is restored, with the reason, if the agent may not switch to slices", async () => {
    const cluster = await shop({
      permissions: ({ verb, resource }) => resource !== "endpointslices" || verb !== "create",
    });
    const before = await cluster.service();
    const ana = await laptop(cluster, "ana");
    expect((await ana.intercept()).warnings.join()).toMatch(/no fallback/);
    await revert(cluster, before);
    await revert(cluster, before);
    await cluster.patch({ spec: before.spec });

    await until(async () => (await cluster.managedRoles()).length === 0);
    expect(await ana.routes()).toMatchObject([{ state: "failed", reason: expect.stringMatching(/keeps undoing/) }]);
    expect((await ana.intercept()).routes).toMatchObject([{ state: "active" }]);
  });

  test("gets its routes back even if it was deleted first", async () => {
    const cluster = await shop();
    const { spec } = await cluster.service();
    const ana = await laptop(cluster, "ana");
    await ana.intercept();
    await cluster.cluster.delete(SERVICES, "shop", "products");
    await until(async () => /was deleted/.test((await ana.routes())[0].reason));
    await cluster.cluster.create(SERVICES, "shop", {
      metadata: { name: "products" },
      spec: { ...spec, clusterIP: undefined },
    });
    await until(async () => (await ana.routes())[0].state === "active");
    expect(await cluster.who("ana")).toBe("ana");
  });
});

test("the agent asks for a selector label that its pod lacks, and diverts once it has it", async () => {
  const cluster = await shop();
  const { service } = await cluster.addWorkload({ name: "odd", labels: { "example.com/part": "odd" } });
  const ana = await laptop(cluster, "ana");
  await expect(ana.intercept({ service: "odd" })).rejects.toMatchObject({
    code: "needs-label",
    hint: "example.com/part",
  });
  expect((await cluster.service("odd")).spec).toEqual(service.spec);

  const labels = { "example.com/part": "devtunnel-agent" };
  await cluster.cluster.patch(PODS, "shop", cluster.agent.pod.metadata.name, { metadata: { labels } });
  await ana.intercept({ service: "odd" });
  expect(await cluster.who("ana", "http://odd.shop/")).toBe("ana");
});

test("an agent in another namespace diverts by slices, and respects the diversion of another agent", async () => {
  const cluster = await shop();
  const shared = await cluster.addAgent({ namespace: "devtunnel", namespaces: "all" });
  const ana = await laptop(shared, "ana");
  expect((await ana.intercept()).diversion.via).toBe("slices");
  expect(await cluster.who("ana")).toBe("ana");

  await expect((await laptop(cluster.agent, "ben")).intercept()).rejects.toThrow(/namespace devtunnel has already/);
  expect(await cluster.who("ana")).toBe("ana");
});
