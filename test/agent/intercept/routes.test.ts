import { expect, test } from "vitest";
import { until } from "../../support/until.ts";
import { laptop, PRODUCTS, shop } from "../setup.ts";

test("a laptop that asks for a key, a matcher or --all that is in use is told who holds it", async () => {
  const cluster = await shop();
  const matchers = [{ type: "path", prefix: "/beta" }];
  await (await laptop(cluster, "ana")).intercept({ rule: { all: true, matchers } });
  const ben = await laptop(cluster, "ben");
  await expect(ben.intercept({ rule: { key: "ana" } })).rejects.toThrow(
    'ana already holds the key "ana" on products:80',
  );
  await expect(ben.intercept({ rule: { all: true } })).rejects.toThrow("ana already holds --all");
  await expect(ben.intercept({ rule: { matchers } })).rejects.toThrow("ana already holds --path /beta");
  await ben.intercept();
  expect([await cluster.who("ben"), await cluster.who()]).toEqual(["ben", "ana"]);
  expect((await ben.routes()).map(({ owner, mine }) => [owner, mine])).toEqual([
    ["ana", false],
    ["ben", true],
  ]);
});

test("a Service stays diverted until its last route is removed, and a laptop cannot remove another's route", async () => {
  const cluster = await shop();
  const [ana, ben] = [await laptop(cluster, "ana"), await laptop(cluster, "ben")];
  await Promise.all([ana.intercept({ id: "a" }), ben.intercept({ id: "b" })]);
  await ana.leave("b");
  await ana.leave("a");
  expect([await cluster.who("ana"), await cluster.who("ben")]).toEqual(["products", "ben"]);
  await ben.leave("b");
  expect((await cluster.service()).spec.selector).toEqual({ app: "products" });
});

test("a laptop's new route replaces its own with the same key", async () => {
  const ana = await laptop(await shop(), "ana");
  await ana.intercept({ id: "old" });
  expect((await ana.intercept({ id: "new" })).replaced).toEqual(["old"]);
  expect(await ana.routes()).toMatchObject([{ id: "new" }]);
});

test("a laptop that reconnects keeps the routes that it names, and ends its stale tunnel", async () => {
  const cluster = await shop();
  const stale = await laptop(cluster, "ana");
  await stale.intercept({ id: "kept" });
  await stale.intercept({ id: "dropped", service: "reviews" });
  const ana = await laptop(cluster, "ana", ["kept", "unknown"]);
  expect(ana.welcome.kept).toEqual(["kept"]);
  expect(await cluster.who("ana")).toBe("ana");
  await stale.mux.closed;
  await until(async () => (await cluster.service("reviews")).spec.selector.app === "reviews");
});

test("a disconnected laptop's requests go to the pods, and its route is kept during the grace period", async () => {
  const cluster = await shop({ timing: { graceMs: 3_600_000 } });
  const [ana, ben] = [await laptop(cluster, "ana"), await laptop(cluster, "ben")];
  await ana.intercept();
  ana.mux.close();
  expect(await cluster.who("ana")).toBe("products");
  await until(async () => (await ben.routes())[0].state === "offline");
  expect((await cluster.service()).spec.selector).toEqual({ app: "devtunnel-agent" });
});

test("a disconnected laptop's Service is restored after the grace period", async () => {
  const cluster = await shop({ timing: { graceMs: 100 } });
  const [ana, ben] = [await laptop(cluster, "ana"), await laptop(cluster, "ben")];
  await ana.intercept();
  ana.mux.close();
  await until(async () => (await cluster.service()).spec.selector.app === "products");
  expect(await ben.routes()).toEqual([]);
});

test("an enabled Service stays diverted between intercepts", async () => {
  const cluster = await shop();
  const ana = await laptop(cluster, "ana");
  await ana.call("enable", PRODUCTS);
  await ana.intercept();
  await ana.leave();
  expect((await cluster.service()).spec.selector).toEqual({ app: "devtunnel-agent" });
  expect(await ana.call("disable", PRODUCTS)).toEqual({ wasEnabled: true, routes: 0 });
  expect((await cluster.service()).spec.selector).toEqual({ app: "products" });
});

test("a route counts its own requests and all those to its port, and probes count as neither", async () => {
  const cluster = await shop();
  const ana = await laptop(cluster, "ana");
  expect((await ana.intercept()).routes).toMatchObject([{ matched: 0, seen: 0 }]);
  for (const key of ["ana", undefined, "ben"]) await cluster.who(key);
  expect(await ana.routes()).toMatchObject([{ matched: 1, seen: 3 }]);
});
