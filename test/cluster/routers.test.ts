// Intercepts by routers that the agent attaches to a workload's pods (`--via pod`). router-fallback.test.ts has the
// cases in which the pods cannot get one.
import { createServer } from "node:http";
import { join } from "node:path";
import { afterAll, afterEach, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { listen } from "../support/loopback.ts";
import { until } from "../support/until.ts";
import type { Developer } from "./support/developer.ts";
import { keyed, podOf, withoutRouters } from "./support/expectations.ts";
import { running } from "./support/foreground.ts";
import { Namespace } from "./support/namespace.ts";
import { POD_PORTS } from "./support/peer/ports.ts";
import type { Peer } from "./support/peer.ts";
import { PROBES, probedWorkload } from "./support/probed-workload.ts";
import { attachedTo, isDirect, podsOf } from "./support/routers.ts";
import { apply } from "./support/sandbox-files.ts";
import { bothVersions } from "./support/versions.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment, poolingCaller, service } from "./support/workloads.ts";

const FIRST_ROUTER = ["devtunnel-rules", "devtunnel-router-1"];
const QUICK = "--no-check-callers";
const POD = podOf("products");
const namespace = new Namespace("routers", "privileged");
let ana: Developer;
let caller: Peer;
let key: string;
let local: Awaited<ReturnType<Developer["serve"]>>;

const intercept = (name: string, ...flags: string[]) => ana.json("intercept", name, "--to", local.http, ...flags);
const responder = async (host: string, headers = {}) => (await caller.request(`http://${host}/`, { headers })).by;
const withAndWithoutKey = (host: string) => Promise.all([responder(host, keyed(key)), responder(host)]);
const coverage = async () => (await ana.status()).intercepts[0].pods;
const addressesOf = async (app: string, port = POD_PORTS.http) =>
  (await podsOf(namespace, app)).map(({ status }) => `${status.podIP}:${port}`);

async function expectEveryPodRoutes(app: string, count: number) {
  const responders = await Promise.all((await addressesOf(app)).map(withAndWithoutKey));
  expect(responders).toEqual(Array(count).fill(["ana", podOf(app)]));
}

beforeAll(async () => {
  const [worker] = deployment("worker");
  await namespace.create(
    deployment("products", { replicas: 2 }),
    service("catalogue", { app: "products" }),
    service("headless", { app: "products", spec: { clusterIP: "None" } }),
    worker,
    deployment("rolling"),
    deployment("pooled"),
    poolingCaller("frontend", "pooled"),
    await probedWorkload("probed"),
  );
  [ana, caller] = await Promise.all([namespace.developer("ana"), namespace.caller()]);
  [key, local] = await Promise.all([ana.connect(), ana.serve()]);
}, 300_000);
afterEach(() => ana.run("leave"));
afterAll(() => namespace.close());

describe("the default", () => {
  test("attaches routers, writes no Service, slice or workload, restarts no pod and fails no request", async () => {
    const resourceVersions = async () =>
      (await namespace.get("services,endpointslices,deployments,replicasets")).items
        .filter(({ metadata }) => /products/.test(metadata.name))
        .map(({ kind, metadata }) => `${kind}/${metadata.name} ${metadata.resourceVersion}`);
    const state = async () => [await resourceVersions(), withoutRouters(await namespace.snapshot())];
    const before = await state();
    await caller.startLoad("http://products/");
    onTestFinished(async () => void (await caller.stopLoad()));

    const { via, warnings } = await intercept("products", QUICK);
    expect({ via, warnings }).toEqual({ via: "pod", warnings: [] });
    expect(await withAndWithoutKey("products")).toEqual(["ana", POD]);
    expect((await ana.status()).intercepts).toMatchObject([{ state: "active", pods: { routed: 2, ready: 2 } }]);
    expect(await attachedTo(namespace, "products")).toEqual([FIRST_ROUTER, FIRST_ROUTER]);
    expect(await state()).toEqual(before);

    await ana.run("leave");
    expect(await withAndWithoutKey("products")).toEqual([POD, POD]);
    expect(await state()).toEqual(before);
    const { sent, failures } = await caller.stopLoad();
    expect(sent).toBeGreaterThan(0);
    expect(failures).toEqual([]);
  });

  test("a later intercept reuses the routers", async () => {
    await intercept("products", QUICK);
    await expectEveryPodRoutes("products", 2);
    expect(await attachedTo(namespace, "products")).toEqual([FIRST_ROUTER, FIRST_ROUTER]);
  });

  test("the application sees its pod's address until the last leave, and then the caller's again", async () => {
    const ben = await namespace.developer("ben");
    await ben.connect();
    await Promise.all([intercept("products", QUICK), ben.run("intercept", "products", "--to", local.http, QUICK)]);
    const pods = await addressesOf("products");
    const seenBy = (pod: string) => caller.request(`http://${pod}/from`).then(({ from }) => from);

    await ben.run("disconnect");
    expect(await Promise.all(pods.map(seenBy))).toEqual(pods.map((pod) => pod.split(":")[0]));
    await ana.run("leave");
    expect(await Promise.all(pods.map(seenBy))).toEqual(Array(2).fill(await caller.address()));
  });
});

describe("routers take what the selector cannot", () => {
  test("a headless Service", async () => {
    expect((await intercept("headless", QUICK)).via).toBe("pod");
    expect(await withAndWithoutKey(`headless:${POD_PORTS.http}`)).toEqual(["ana", POD]);
  });

  test("calls to a pod's address, and through a second Service on the same pods", async () => {
    expect((await intercept("products", QUICK)).warnings).toEqual([]);
    await expectEveryPodRoutes("products", 2);
    expect(await withAndWithoutKey("catalogue")).toEqual(["ana", POD]);
  });

  test("a workload with no Service, on a port that it does not declare", async () => {
    const port = `${POD_PORTS.h2}=${local.h2}`;
    expect((await ana.json("intercept", "deployment/worker", "--port", port, QUICK)).via).toBe("pod");
    const [address] = await addressesOf("worker", POD_PORTS.h2);
    const responders = async () =>
      (await caller.requestsOnHttp2(`http://${address}`, [keyed(key), {}])).map(({ by }) => by);
    expect(await responders()).toEqual(["ana", podOf("worker")]);
    expect(await namespace.kubectl("get", "services", "--output", "name")).not.toContain("worker");

    await ana.run("leave", "deployment/worker");
    expect(await responders()).toEqual([podOf("worker"), podOf("worker")]);
  });
});

describe("new pods", () => {
  /** Takes the permission to attach from the agent, and returns a function that gives it back. */
  async function forbidAttaching() {
    const { rules } = await namespace.get("role/devtunnel-agent");
    const setRules = async (rules: object[], isAllowed: boolean) => {
      await namespace.kubectl("patch", "role/devtunnel-agent", "--type=merge", "--patch", JSON.stringify({ rules }));
      await namespace.waitForAgentPermission(isAllowed, "patch", "pods", "--subresource=ephemeralcontainers");
    };
    const others = rules.filter(({ resources }) => !resources.includes("pods/ephemeralcontainers"));
    const allow = () => setRules(rules, true);
    onTestFinished(allow);
    await setRules(others, false);
    return allow;
  }

  test("a pod from a scale-up serves as usual until it has its router, and status counts it", async () => {
    await intercept("rolling", QUICK);
    // The router would otherwise arrive too soon for the test to see the pod without one.
    const allowAttaching = await forbidAttaching();
    await namespace.kubectl("scale", "deployment/rolling", "--replicas", "2");
    await expect.poll(coverage, EVENTUALLY).toEqual({ routed: 1, ready: 2 });
    const { code, stdout } = await ana.attempt("status");
    expect([code, stdout]).toEqual([0, expect.stringContaining("1 of 2 pods")]);
    const responders = await Promise.all((await addressesOf("rolling")).map((pod) => responder(pod, keyed(key))));
    expect(responders.sort()).toEqual(["ana", podOf("rolling")]);

    await allowAttaching();
    await expect.poll(coverage, EVENTUALLY).toEqual({ routed: 2, ready: 2 });
    await expectEveryPodRoutes("rolling", 2);
  });

  test("the pods of a rollout get routers", async () => {
    await intercept("rolling", QUICK);
    const old = await addressesOf("rolling");
    await namespace.kubectl("rollout", "restart", "deployment/rolling");
    await namespace.kubectl("rollout", "status", "deployment/rolling");
    await namespace.ready();
    expect((await addressesOf("rolling")).filter((address) => old.includes(address))).toEqual([]);
    await expect.poll(coverage, EVENTUALLY).toEqual({ routed: 2, ready: 2 });
    await expectEveryPodRoutes("rolling", 2);
  });
});

test("under --all, every kind of probe reaches the application, and a TCP probe still sees it fail", async () => {
  const seenByLaptop: string[] = [];
  const web = await listen(
    createServer(({ url }, response) => response.end('{ "by": "ana" }', () => seenByLaptop.push(url))),
  );
  const ports = [`80=${web}`, `7000=${local.lines}`, `443=${local.lines}`].flatMap((port) => ["--port", port]);
  expect((await ana.json("intercept", "probed", "--all", ...ports, QUICK)).via).toBe("pod");
  expect(await responder("probed")).toBe("ana");
  for (const port of [7000, 443]) expect((await caller.openLines(`probed:${port}`)).greeting).toBe("ana ready");

  const logged = async () => (await namespace.kubectl("logs", "deployment/probed", "--container", "peer")).split("\n");
  const start = (await logged()).length;
  const missingProbes = async () => {
    const lines = (await logged()).slice(start);
    return Object.keys(PROBES).filter((probe) => lines.filter((line) => line === probe).length < 3);
  };
  await expect.poll(missingProbes, EVENTUALLY).toEqual([]);
  expect(seenByLaptop).toEqual(["/"]);
  const unready = async () =>
    (await podsOf(namespace, "probed"))[0].status.containerStatuses.filter(({ ready }) => !ready);
  expect(await unready()).toEqual([]);

  await namespace.kubectl("exec", "deployment/probed", "--container", "peer", "--", "kill", "-USR2", "1");
  await expect.poll(unready, EVENTUALLY).toMatchObject([{ name: `probe-${Object.keys(PROBES).indexOf("tcp")}` }]);
  await namespace.kubectl("delete", "deployment/probed");
});

describe("a route that leads back to a pod with a router does not loop", () => {
  const timesRouted = async () => (await ana.json("list")).routes.map(({ matched }) => matched);

  test("with --remote", async () => {
    const [{ metadata }] = await podsOf(namespace, "products");
    await ana.run("intercept", "products", "--remote", `pod/${metadata.name}:${POD_PORTS.http}`, QUICK);
    for (const pod of await addressesOf("products")) expect(await responder(pod, keyed(key))).toBe(metadata.name);
    expect(await timesRouted()).toEqual([2]);
  });

  test("with a sandbox's virtual workload", async () => {
    const workload = { kind: "Deployment", namespace: namespace.name, name: "pooled" };
    const { routingKey } = await apply(ana, "sandbox", { name: "same", spec: { virtual: [{ workload }] } });
    onTestFinished(async () => void (await ana.run("sandbox", "delete", "same")));
    expect((await ana.json("list")).diversions).toMatchObject([{ service: "pooled", via: "pod" }]);
    expect(await responder("pooled", keyed(routingKey))).toEqual(podOf("pooled"));
    expect(await timesRouted()).toEqual([1]);
  });
});

// The caller is idle during the restart. A busy one may connect to a new pod before that pod has its router.
test("a caller's old connections are named, and --restart moves them to the routers", async () => {
  const twentyKeyed = async () =>
    new Set(await Promise.all(Array.from({ length: 20 }, () => responder("frontend", keyed(key)))));
  expect(await twentyKeyed()).toEqual(new Set([podOf("pooled")]));

  const { via, callers, warnings } = await intercept("pooled");
  expect({ via, callers }).toMatchObject({ via: "pod", callers: { bypassing: [{ name: "frontend" }], restarted: [] } });
  expect(warnings).toContainEqual(expect.stringMatching(/frontend .* still bypasses the routers.* --restart/));
  expect(await responder("frontend", keyed(key))).toEqual(podOf("pooled"));

  expect((await intercept("pooled", "--restart")).callers).toEqual({ bypassing: [], restarted: ["deployment/pooled"] });
  await expect.poll(coverage, EVENTUALLY).toEqual({ routed: 1, ready: 1 });
  expect(await twentyKeyed()).toEqual(new Set(["ana"]));
  expect((await intercept("pooled")).callers).toEqual({ bypassing: [], restarted: [] });
});

test("the last release's CLI and daemon intercept and record through today's routers", async () => {
  const developer = await namespace.developer("old");
  const released = developer.withCli((await bothVersions()).released.cli);
  onTestFinished(async () => void (await released.run("disconnect")));
  const [{ key }, { http }] = await Promise.all([released.json("connect", "--unprivileged"), developer.serve()]);
  expect((await released.json("intercept", "products", "--to", http)).via).toBe("pod");
  expect([await responder("products", keyed(key)), await responder("products")]).toEqual(["old", POD]);
  expect(await released.json("status")).toMatchObject({ healthy: true, intercepts: [{ state: "active", matched: 1 }] });

  // It can also list a route on a workload, which only today's CLI can add.
  await intercept("deployment/worker", QUICK);
  expect((await released.json("list")).routes).toMatchObject([{ via: "pod" }, { via: "pod" }]);

  const folder = ["--out-dir", join(developer.home, "recording")];
  const recorder = running(released.start("traffic", "record", "products", "--key", "seen", ...folder, QUICK));
  onTestFinished(async () => void (await recorder.stop()));
  await recorder.prints("Ctrl-C");
  expect(await responder("products", keyed("seen"))).toEqual(POD);
  const recorded = async () => (await released.json("traffic", "inspect", ...folder)).requests;
  await expect.poll(recorded, EVENTUALLY).toHaveLength(1);
  expect(await recorder.stop()).toBe(0);

  await released.run("leave");
  expect(await isDirect(caller, "products")).toBe(true);
});

test("enable outlasts the agent's pod, and disable removes its record", async () => {
  const records = async () => (await namespace.get("services", "--selector", "devtunnel/role=enabled")).items;
  const enabled = { service: "products", via: "pod", enabled: true, state: "active", pods: { routed: 2, ready: 2 } };
  expect(await ana.json("enable", "products", QUICK)).toMatchObject(enabled);
  expect(await records()).toHaveLength(1);

  const { pod } = (await ana.status()).agent;
  await namespace.kubectl("delete", "pod", pod);
  await until(async () => (await ana.json("status")).agent.pod !== pod, EVENTUALLY);
  await expect.poll(async () => (await ana.json("list")).diversions, EVENTUALLY).toMatchObject([enabled]);
  expect(await isDirect(caller, "products")).toBe(false);
  expect(await attachedTo(namespace, "products")).toEqual([FIRST_ROUTER, FIRST_ROUTER]);

  await ana.run("disable", "products");
  expect(await records()).toEqual([]);
  // A router keeps a port for a while after losing its link to the old agent pod.
  await until(() => isDirect(caller, "products"), EVENTUALLY);
});
