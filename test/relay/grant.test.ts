import { connect, createServer } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { ClusterCache } from "../../src/agent/cluster-cache.ts";
import { GrantAddressFilter } from "../../src/agent/gateway/grant-filter.ts";
import { mayOpenStream, restrictHandlers } from "../../src/agent/grant-guard.ts";
import { PODS, SERVICES } from "../../src/shared/kube/objects.ts";
import { shop } from "../agent/setup.ts";
import { listen } from "../support/loopback.ts";
import { ruleFor } from "../support/rules.ts";
import { until } from "../support/until.ts";
import { sessionOver } from "./setup.ts";

const SHOP_ONLY = { owner: "token ana", namespaces: ["shop"] };
const LEDGER = { namespace: "bank", service: "ledger" };
const interceptOf = (name) => ({
  ...name,
  rule: ruleFor("k"),
  routes: [{ id: "one", to: "localhost:1" }],
});

/** Starts an agent that serves every namespace, in a cluster that also has the Service `ledger` in `bank`. */
async function twoTeams() {
  const logged = [];
  const sample = await shop({ namespaces: "all", log: (text) => logged.push(text) });
  await sample.addWorkload({ name: "ledger", namespace: "bank" });
  async function under(grant, name) {
    const server = createServer({ allowHalfOpen: true }, (socket) => sample.agent.process.accept(socket, grant));
    const port = await listen(server);
    return sessionOver(async () => connect(port, "127.0.0.1"), name);
  }
  const podOf = async (namespace, app) => {
    const [{ status, spec }] = await sample.cluster.list(PODS, { namespace, labels: { app } });
    return [status.podIP, spec.containers[0].ports[0].containerPort];
  };
  return { ...sample, logged, under, podOf };
}

test("calls act only within the grant, and routes are logged with the token's owner", async () => {
  const { under, logged } = await twoTeams();
  const [ana, bo] = [await under(SHOP_ONLY), await under(undefined, "bo")];
  await bo.call("intercept", interceptOf(LEDGER));
  expect(ana.welcome.namespaces).toEqual(["shop"]);
  for (const call of ["intercept", "enable", "disable", "examine"]) {
    await expect(ana.call(call, interceptOf(LEDGER)), call).rejects.toMatchObject({ code: "forbidden" });
  }
  expect(await ana.call("list", {})).toEqual({ routes: [], diversions: [], taps: [] });
  await ana.call("leave", { ids: ["one"] });
  await ana.call("intercept", interceptOf({ namespace: "shop", service: "products" }));
  expect((await bo.call("list", {})).routes.map(({ owner }) => owner)).toEqual(["bo", "ana (token ana)"]);
  expect(logged).toContain("ana (token ana): added the route products.shop:80 for the key k");
});

test("a laptop does not carry its routes over to a narrower grant", async () => {
  const { under } = await twoTeams();
  const wide = { ...SHOP_ONLY, namespaces: "all" };
  await (await under(wide)).call("intercept", interceptOf(LEDGER));
  expect((await under(SHOP_ONLY)).welcome.kept).toEqual([]);
  expect((await under(wide)).welcome.kept).toEqual(["one"]);
});

test("a dial is checked by the address that it resolves to", async () => {
  const { under, cluster, podOf, agent } = await twoTeams();
  const spec = { type: "ExternalName", externalName: "ledger.bank.svc.cluster.local" };
  await cluster.create(SERVICES, "shop", { metadata: { name: "alias" }, spec });
  const [ana, bo] = [await under(SHOP_ONLY), await under({ owner: "token bo", namespaces: "all" }, "bo")];
  const inside = [["products.shop", 80], await podOf("shop", "products")];
  const beyond = [
    ["ledger.bank", 80],
    [(await cluster.get(SERVICES, "bank", "ledger")).spec.clusterIP, 80],
    await podOf("bank", "ledger"),
    ["alias.shop.svc.cluster.local", 80],
    [agent.pod.status.podIP, 47100],
  ];
  const outcomes = (laptop, targets) => Promise.all(targets.map(([host, port]) => laptop.dial(host, port)));
  expect(await outcomes(ana, inside)).toEqual(inside.map(() => "connected"));
  expect(await outcomes(ana, beyond)).toEqual(beyond.map(() => "forbidden"));
  expect(await outcomes(bo, beyond)).toEqual(beyond.map(() => "connected"));
});

test("a dial or a remote does not tell which Services another namespace has", async () => {
  const ana = await (await twoTeams()).under(SHOP_ONLY);
  const remote = (host) => {
    const routes = [{ id: "one", to: host, remote: { host, port: 80 } }];
    return ana.call("intercept", { ...interceptOf({ namespace: "shop", service: "products" }), routes });
  };
  for (const host of ["ledger.bank", "none.bank", "shop.bank.svc.cluster.local"]) {
    expect(await ana.dial(host, 80), host).toBe("forbidden");
    await expect(remote(host), host).rejects.toMatchObject({ code: "forbidden" });
  }
  expect(await ana.dial("none.shop.svc.cluster.local", 80)).toBe("ENOTFOUND");
  await expect(remote("reveiws")).rejects.toMatchObject({ hint: 'Did you mean "reviews"?' });
});

test("an alias for an outside name leads to no address of another namespace", async () => {
  const { cluster, podOf, agent } = await twoTeams();
  const spec = { type: "ExternalName", externalName: "db.example.com" };
  await cluster.create(SERVICES, "shop", { metadata: { name: "db" }, spec });
  const pod = { address: agent.pod.status.podIP };
  const context = { cluster, namespaces: "all", clusterDomain: "cluster.local", pod, log() {} };
  const [cache, over] = [new ClusterCache(context), new AbortController()];
  onTestFinished(() => over.abort());
  await cache.open({ changed() {}, found() {} }, over.signal);
  const filter = (address) =>
    new GrantAddressFilter(context, cache).filterFor(SHOP_ONLY)("db.shop.svc.cluster.local", [address], 80);

  expect(await filter("192.0.2.7")).toEqual(["192.0.2.7"]);
  const [ledgerPod] = await podOf("bank", "ledger");
  for (const address of [cache.service("bank", "ledger").spec.clusterIP, ledgerPod, pod.address]) {
    await expect(filter(address), address).rejects.toMatchObject({ code: "forbidden" });
  }
});

test("the list of Services has only the grant's, and a change elsewhere does not show", async () => {
  const { under, cluster } = await twoTeams();
  const ana = await under(SHOP_ONLY);
  const names = async () => (await ana.call("services", {})).entries.map(({ name }) => name);
  expect(await names()).toEqual(["frontend", "products", "reviews"]);
  const next = names();
  const create = (namespace, name) =>
    cluster.create(SERVICES, namespace, { metadata: { name }, spec: { ports: [{ port: 80 }] } });
  await create("bank", "vault");
  await until(async () => {
    const { entries } = await (await under(undefined, "bo")).call("services", {});
    return entries.some(({ name }) => name === "vault");
  });
  await create("shop", "added");
  expect(await next).toEqual(["added", "frontend", "products", "reviews"]);
  expect((await (await under(SHOP_ONLY, "cy")).call("services", { namespaces: ["bank"] })).entries).toEqual([]);
});

test("a call or a stream without a rule is refused under a grant for some namespaces", () => {
  const handlers = { novel: () => "done" };
  expect(() => restrictHandlers(handlers, SHOP_ONLY).novel()).toThrow("needs a token for all namespaces");
  expect(restrictHandlers(handlers, { ...SHOP_ONLY, namespaces: "all" }).novel()).toBe("done");
  expect([SHOP_ONLY, undefined].map((grant) => mayOpenStream({ type: "novel" }, grant))).toEqual([false, true]);
});
