import { afterAll, afterEach, beforeAll, expect, test } from "vitest";
import { until } from "../support/until.ts";
import type { Developer } from "./support/developer.ts";
import { BY_SELECTOR, keyed, podOf, withoutAgent } from "./support/expectations.ts";
import { Namespace } from "./support/namespace.ts";
import type { Peer } from "./support/peer.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment } from "./support/workloads.ts";

const PRODUCTS = "http://products/";
const namespace = new Namespace("load");
let caller: Peer;

beforeAll(async () => {
  await namespace.create(deployment("products", { replicas: 2 }), deployment("doomed"));
  caller = await namespace.caller();
});
afterEach(() => caller.stopLoad());
afterAll(() => namespace.close());

async function startLoad(url: string) {
  await until(() => caller.request(url), { what: url, interval: 200 });
  await caller.startLoad(url);
  await until(async () => (await caller.loadReport()).sent > 50, { interval: 100 });
}

test("the load counts a real outage, on new and kept-alive connections, and says when it was", async () => {
  await startLoad("http://doomed/");
  expect((await caller.loadReport()).failures).toEqual([]);

  await namespace.kubectl("scale", "deployment/doomed", "--replicas", "0");
  const failedCallers = async () => new Set((await caller.loadReport()).failures.map(({ caller }) => caller));
  await until(async () => (await failedCallers()).size === 2, EVENTUALLY);

  const { failures, sent, servedBy } = await caller.stopLoad();
  expect(Object.keys(servedBy)).toEqual([podOf("doomed")]);
  expect(failures.length + Object.values(servedBy)[0]).toBe(sent);
  for (const { sentAt, failedAt } of failures) expect(failedAt).toBeGreaterThanOrEqual(sentAt);
  await namespace.ready();
});

/**
 * Intercepts by the selector and leaves under load, and at last disconnects in the middle of an intercept.
 * Each time, the very first keyed request must reach the laptop.
 */
async function expectUnnoticedRounds(
  developer: Developer,
  { rounds, fallback }: { rounds: number; fallback: boolean },
) {
  const key = await developer.connect();
  const local = await developer.serve();
  const before = await namespace.snapshot();
  const firstResponder = async () => (await caller.request(PRODUCTS, { headers: keyed(key) })).by;
  await startLoad(PRODUCTS);

  for (let round = 1; round <= rounds; round++) {
    await developer.run("intercept", "products", ...BY_SELECTOR, "--to", local.http);
    expect(await firstResponder(), `after intercept ${round}`).toBe(developer.name);
    await developer.run("leave", "products");
    expect(await firstResponder(), `after leave ${round}`).toEqual(podOf("products"));
  }
  const { stderr } = await developer.run("intercept", "products", ...BY_SELECTOR, "--to", local.http);
  const slices = await namespace.get("endpointslices", "--selector", "devtunnel/role=fallback");
  expect({ kept: slices.items.length > 0, warned: stderr.includes("no fallback") }).toEqual({
    kept: fallback,
    warned: !fallback,
  });
  await developer.run("disconnect");
  expect((await namespace.snapshot())["Service/products"]).toEqual(before["Service/products"]);

  const { failures, sent, servedBy } = await caller.stopLoad();
  expect(failures).toEqual([]);
  expect(sent).toBeGreaterThan(rounds * 20);
  expect(Object.keys(servedBy)).toEqual([podOf("products"), podOf("products")]);
  // The snapshot holds each pod's identity and restarts, the agent's too.
  await expect.poll(() => namespace.snapshot(), EVENTUALLY).toEqual(before);
}

test("20 rounds of intercept and leave fail no request and restart no pod", { timeout: 400_000 }, async () => {
  await expectUnnoticedRounds(await namespace.developer("ana"), { rounds: 20, fallback: true });
});

test("with only the admin role in one namespace, the agent installs and rounds go unnoticed too", async () => {
  const [admin, token] = await Promise.all([namespace.developer("root"), namespace.tokenWithRole("admin")]);
  // An agent that the cluster's admin installed has permissions that this developer could not give it.
  await admin.run("agent", "uninstall");
  await namespace.ready();
  const before = await namespace.snapshot();
  expect(before).toEqual(withoutAgent(before));

  await expectUnnoticedRounds(await namespace.developer("ben", { token }), { rounds: 3, fallback: false });
  expect(withoutAgent(await namespace.snapshot())).toEqual(before);
});
