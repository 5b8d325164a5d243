// A team never upgrades all at once, so the CLI, daemon and agent of the last release must work with today's.
// This namespace admits no routers, so every agent diverts by the selector. routers.test.ts has a mix with routers.
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { until } from "../support/until.ts";
import { keyed, podOf, withoutAgent } from "./support/expectations.ts";
import { running } from "./support/foreground.ts";
import { Namespace } from "./support/namespace.ts";
import type { Peer } from "./support/peer.ts";
import type { User } from "./support/user.ts";
import { bothVersions, type Versions } from "./support/versions.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment, service } from "./support/workloads.ts";

type Version = keyof Versions;

const POD = podOf("products");
const namespace = new Namespace("mixes");
let versions: Versions;
let caller: Peer;

const responder = async (host: string, key?: string) =>
  (await caller.request(`http://${host}/`, { headers: key ? keyed(key) : {} })).by;
const workloadsAndServices = async () => withoutAgent(await namespace.snapshot());

beforeAll(async () => {
  const objects = [deployment("products"), service("by-slices", { app: "products" }), deployment("reviews")];
  [versions] = await Promise.all([bothVersions(), namespace.create(...objects)]);
  caller = await namespace.caller();
});
afterAll(() => namespace.close());

/** A new developer who has both versions installed, and a local server that responds under the name "ana". */
async function developerWithBoth() {
  const developer = await namespace.developer("ana");
  onTestFinished(async () => void (await developer.run("disconnect")));
  const [released, current] = [versions.released, versions.current].map(({ cli }) => developer.withCli(cli));
  return { developer, released, current, local: (await developer.serve()).http };
}

/** Installs the agent of the user's version, and waits until the pod of any other version has gone. */
async function installAgent(user: User) {
  await user.run("agent", "install");
  await namespace.ready();
}

function sandboxFile(local: string) {
  const from = { kind: "Deployment", namespace: namespace.name, name: "reviews" };
  return JSON.stringify({ name: "mine", spec: { local: [{ from, mappings: [{ port: 80, toLocal: local }] }] } });
}

test.for<Record<"cli" | "daemon" | "agent", Version>>([
  { cli: "current", daemon: "released", agent: "released" },
  { cli: "current", daemon: "current", agent: "released" },
  { cli: "released", daemon: "released", agent: "current" },
  { cli: "released", daemon: "current", agent: "current" },
])("the $cli CLI works with the $daemon daemon and the $agent agent", async (mix) => {
  const { developer, local, ...users } = await developerWithBoth();
  const ana = users[mix.cli];
  await installAgent(users[mix.agent]);
  const before = await workloadsAndServices();

  // The version that connects first starts the daemon. A later `connect` keeps it, and never replaces the agent.
  await users[mix.daemon].run("connect", "--unprivileged");
  const { key } = await ana.json("connect", "--unprivileged");
  expect(await ana.status()).toMatchObject({
    daemon: { version: versions[mix.daemon].version },
    agent: { version: versions[mix.agent].version },
  });
  expect((await (await developer.caller()).request("http://products/")).by).toEqual(POD);

  await ana.run("intercept", "products", "--to", local, "--header", "x-user=ana");
  expect([await responder("products", key), await responder("products")]).toEqual(["ana", POD]);
  expect((await caller.request("http://products/", { headers: { "x-user": "ana" } })).by).toBe("ana");
  const route = { service: "products", port: 80, to: local, state: "active" };
  expect(await ana.json("status")).toMatchObject({ healthy: true, intercepts: [{ ...route, key, matched: 2 }] });
  expect((await ana.json("list")).routes).toMatchObject([{ ...route, mine: true }]);

  const folder = join(developer.home, "recording");
  const recorder = running(ana.start("traffic", "record", "products", "--out-dir", folder, "--no-check-callers"));
  onTestFinished(async () => void (await recorder.stop()));
  await recorder.prints("Ctrl-C");
  await responder("products", key);
  const recorded = async () => (await ana.json("traffic", "inspect", "--out-dir", folder)).requests;
  await expect.poll(recorded, EVENTUALLY).toHaveLength(1);
  expect(await recorder.stop()).toBe(0);

  const override = ["--with", local, "--key", "other", "--except-status", "404", "--detach", "--no-check-callers"];
  await ana.run("override", "products", ...override);
  expect(await responder("products", "other")).toBe("ana");
  await ana.run("leave", "products");
  expect([await responder("products", key), await responder("products", "other")]).toEqual([POD, POD]);

  const file = await developer.write("sandbox.json", sandboxFile(local));
  const { routingKey } = await ana.json("sandbox", "apply", "-f", file);
  expect([await responder("reviews", routingKey), await responder("reviews")]).toEqual(["ana", podOf("reviews")]);
  await ana.run("sandbox", "delete", "mine");

  // A background forward is a process of its own, which the other version must be able to list and stop.
  const { ports } = await users[mix.daemon].json("forward", "svc/products", ":80", "--detach");
  const laptop = await developer.peer();
  const forwarded = () => laptop.request(`http://127.0.0.1:${ports[0].local}/`);
  expect((await forwarded()).by).toEqual(POD);
  expect((await ana.json("forward", "--list")).forwards).toMatchObject([{ target: "service/products" }]);

  await ana.run("intercept", "products", "--to", local, "--no-check-callers");
  await ana.run("disconnect");
  expect((await namespace.snapshot())["Service/products"]).toEqual(before["Service/products"]);
  expect(await ana.status()).toMatchObject({ connected: false, forwards: [] });
  await expect(forwarded()).rejects.toThrow("ECONNREFUSED");
  await expect.poll(workloadsAndServices, EVENTUALLY).toEqual(before);
});

test("an upgraded agent takes over the Services that the released one diverted, and later restores them", async () => {
  const { developer, released, current, local } = await developerWithBoth();
  await installAgent(released);
  const before = await workloadsAndServices();
  const { key } = await released.json("connect", "--unprivileged");
  await released.run("intercept", "products", "--to", local, "--no-check-callers");
  await released.run("enable", "by-slices", "--via", "slices", "--no-check-callers");
  const file = await developer.write("sandbox.json", sandboxFile(local));
  const { routingKey } = await released.json("sandbox", "apply", "-f", file);
  // An origin Service is deleted when its Service is restored. So if the same ones exist after the upgrade, nothing
  // was restored and diverted anew, and the undo data is still the release's.
  const origins = async () =>
    (await namespace.get("services", "--selector", "devtunnel/role=origin")).items.map(({ metadata }) => metadata.uid);
  const originsBefore = await origins();
  expect(originsBefore).toHaveLength(3);

  await caller.startLoad("http://products/");
  onTestFinished(async () => void (await caller.stopLoad()));
  await installAgent(current);
  await expect
    .poll(() => released.status(), EVENTUALLY)
    .toMatchObject({ healthy: true, agent: { version: versions.current.version }, intercepts: [{ state: "active" }] });
  expect([await responder("products", key), await responder("products")]).toEqual(["ana", POD]);
  await expect.poll(() => responder("reviews", routingKey), EVENTUALLY).toBe("ana");
  expect((await current.json("list")).diversions).toContainEqual(
    expect.objectContaining({ service: "by-slices", via: "slices", enabled: true }),
  );
  expect(await origins()).toEqual(originsBefore);

  await current.run("sandbox", "delete", "mine");
  await current.run("disable", "by-slices");
  await current.run("leave");
  await expect.poll(workloadsAndServices, EVENTUALLY).toEqual(before);
  expect((await caller.stopLoad()).failures).toEqual([]);
});

test("today's cleanup restores the Services that a lost agent of the release had diverted", async () => {
  const { released, current } = await developerWithBoth();
  await installAgent(released);
  const before = await workloadsAndServices();
  await released.run("connect", "--unprivileged");
  await released.run("enable", "products", "--no-check-callers");
  await released.run("enable", "by-slices", "--via", "slices", "--no-check-callers");
  await released.run("disconnect");
  await namespace.destroyAgent();

  expect((await current.json("cleanup")).restored).toHaveLength(2);
  await expect.poll(workloadsAndServices, EVENTUALLY).toEqual(before);
  for (const host of ["products", "by-slices"]) expect(await until(() => responder(host), EVENTUALLY)).toEqual(POD);
});
