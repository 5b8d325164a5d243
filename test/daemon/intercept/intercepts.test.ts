import { expect, test } from "vitest";
import { dialDaemon } from "../../../src/shared/ipc/daemon-client.ts";
import { FEATURES, ROUTERS_FEATURE } from "../../../src/shared/protocol/tunnel/messages.ts";
import { localServer, refusingPort } from "../../support/loopback.ts";
import { until } from "../../support/until.ts";
import { interceptRequest, runningDaemon, sampleCluster, throughProxy } from "../setup.ts";

test("keyed requests reach the local server until it leaves, and others never do", async () => {
  const sample = await sampleCluster();
  const { client, status } = await runningDaemon(sample);
  await client.call("intercept", interceptRequest(await localServer()));
  expect(await sample.answerTo("ana")).toBe("laptop");
  expect(await sample.answerTo("bob")).toMatch(/^products/);
  expect(await status()).toMatchObject({
    healthy: true,
    intercepts: [{ service: "products", port: 80, key: "ana", state: "active", matched: 1, seen: 2, listening: true }],
  });

  expect((await client.call("leave", { service: "products" })).left).toHaveLength(1);
  expect(sample.isDiverted()).toBe(false);
  expect((await status()).intercepts).toEqual([]);
});

test("localhost also means a server that listens only on IPv6", async ({ skip }) => {
  const port = await localServer("six", "::1").catch(() => skip("This machine has no IPv6 loopback."));
  const sample = await sampleCluster();
  await (await runningDaemon(sample)).client.call("intercept", interceptRequest(port));
  expect(await sample.answerTo("ana")).toBe("six");
});

test("a keyed request gets a 502 that names the address when nothing listens there", async () => {
  const sample = await sampleCluster();
  const port = await refusingPort();
  const { intercepts } = await (await runningDaemon(sample)).client.call("intercept", interceptRequest(port));
  expect(intercepts[0].listening).toBe(false);
  const response = await sample.fetch("http://products/", { "x-devtunnel-key": "ana" });
  expect(response).toEqual({ status: 502, text: expect.stringContaining(`localhost:${port}`) });
});

test("a misspelt host, an address of the cluster and a misspelt namespace are refused, and divert nothing", async () => {
  const sample = await sampleCluster();
  const { client } = await runningDaemon(sample);
  const hintFor = (changes) =>
    client.call("intercept", { ...interceptRequest(8000), ...changes }).catch(({ hint }) => hint);
  const to = (host) => ({ ports: [{ to: { host, port: 8000 } }] });
  // No resolver is asked about a name with an empty label.
  expect(await hintFor(to("local..host"))).toBe("Did you mean localhost:8000?");
  expect(await hintFor(to("127.77.3.4"))).toContain("--remote");
  expect(await hintFor({ namespace: "shopp" })).toContain('Did you mean "products.shop"?');
  expect(sample.isDiverted()).toBe(false);
});

test("intercepting again with the same key moves the route", async () => {
  const sample = await sampleCluster();
  const { client, status } = await runningDaemon(sample);
  await client.call("intercept", interceptRequest(await localServer("first")));
  await client.call("intercept", interceptRequest(await localServer("second")));
  expect(await sample.answerTo("ana")).toBe("second");
  expect((await status()).intercepts).toHaveLength(1);
});

test("leaving a misspelt Service suggests the one that is intercepted, and leaves nothing", async () => {
  const sample = await sampleCluster();
  const { client } = await runningDaemon(sample);
  await client.call("intercept", interceptRequest(await localServer()));
  await expect(client.call("leave", { service: "prodcts" })).rejects.toMatchObject({
    hint: 'Did you mean "products"?',
  });
  expect(await sample.answerTo("ana")).toBe("laptop");
});

test("the agent's pod is given the label that an unusual selector needs", async () => {
  const sample = await sampleCluster();
  await sample.addWorkload({ name: "odd", labels: { "example.com/tier": "odd" } });
  const { client } = await runningDaemon(sample);
  await client.call("intercept", interceptRequest(await localServer(), { service: "odd" }));
  expect((await sample.fetch("http://odd/", { "x-devtunnel-key": "ana" })).text).toBe("laptop");
});

/** Calls `act` at the moment that `products` is diverted, which is before the agent responds. */
function whenDiverted(sample, act) {
  return new Promise((resolve) => {
    const unsubscribe = sample.cluster.store.subscribe(() => {
      if (!sample.isDiverted()) return;
      unsubscribe();
      resolve(act());
    });
  });
}

test("a route whose command goes away before it works is withdrawn", async () => {
  const sample = await sampleCluster();
  const { client, stateDir } = await runningDaemon(sample);
  const command = await dialDaemon(stateDir);
  void whenDiverted(sample, () => command.close());
  await expect(command.call("intercept", interceptRequest(await localServer()))).rejects.toMatchObject({
    code: "peer-gone",
  });
  await until(() => !sample.isDiverted());
  expect((await client.call("list", {})).routes).toEqual([]);
});

test("disconnecting during an intercept restores the Service first", async () => {
  const sample = await sampleCluster();
  const { client, daemon } = await runningDaemon(sample);
  const closed = whenDiverted(sample, () => daemon.close());
  await expect(client.call("intercept", interceptRequest(await localServer()))).rejects.toThrow("disconnected");
  await closed;
  expect(sample.isDiverted()).toBe(false);
});

test("the proxy takes bare, short and full names, and reports one that does not exist", async () => {
  const { summary } = await runningDaemon(await sampleCluster());
  for (const host of ["reviews", "reviews.shop", "reviews.shop.svc", "reviews.shop.svc.cluster.local"]) {
    expect(await throughProxy(summary.socks, `http://${host}/`)).toMatch(/^reviews/);
  }
  await expect(throughProxy(summary.socks, "http://missing/")).rejects.toThrow("HostUnreachable");
});

test.each([
  [{ via: "pod" }, "too old to use --via pod"],
  [{ service: "deployment--products" }, "too old to take the requests of deployment/products"],
])("an agent from before routers is reported as too old for %j", async (fields, message) => {
  const sample = await sampleCluster();
  const removed = FEATURES.splice(FEATURES.indexOf(ROUTERS_FEATURE), 1);
  const { client } = await runningDaemon(sample).finally(() => FEATURES.push(...removed));
  const request = { ...interceptRequest(1), ...fields };
  const tooOld = { message: expect.stringContaining(message), hint: expect.stringContaining("agent install") };
  await expect(client.call("intercept", request)).rejects.toMatchObject(tooOld);
  await expect(client.call("enable", request)).rejects.toMatchObject(tooOld);
  expect(sample.isDiverted()).toBe(false);
});
