// Callers that hold connections from before a Service was diverted by its selector, and callers that cannot reach
// the agent.
import { afterAll, beforeAll, describe, expect, inject, onTestFinished, test } from "vitest";
import { until } from "../support/until.ts";
import { block } from "./support/block.ts";
import { successOf } from "./support/command.ts";
import type { Developer } from "./support/developer.ts";
import { BY_SELECTOR, expectRefusal, keyed, podOf } from "./support/expectations.ts";
import { Namespace } from "./support/namespace.ts";
import type { Peer } from "./support/peer.ts";
import { onLab } from "./support/settings.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment, poolingCaller, service } from "./support/workloads.ts";

const namespace = new Namespace("old");
let ana: Developer;
let caller: Peer;
let key: string;
let intercept: string[];

const viaFrontend = async () => (await caller.request("http://frontend/", { headers: keyed(key) })).by;
const twentyKeyed = async () => new Set(await Promise.all(Array.from({ length: 20 }, viaFrontend)));
const generation = async () => (await namespace.get("deployment/products")).metadata.generation;
const addressOf = async (label) => (await namespace.get("pods", "--selector", label)).items[0].status.podIP;
const selector = async () => (await namespace.get("service/products")).spec.selector;

/** Whether the frontend has a connection straight to the pods. Just after a restore, it may still dial the agent. */
async function frontendIsDirect() {
  const table = await namespace.kubectl("exec", "deploy/products", "--", "netstat", "-tn");
  return new RegExp(`${await addressOf("app=frontend")}:\\d+ +ESTABLISHED`).test(table);
}

beforeAll(async () => {
  await namespace.create(
    poolingCaller("frontend", "products"),
    deployment("products"),
    service("catalogue", { app: "products" }),
  );
  [ana, caller] = await Promise.all([namespace.developer("ana"), namespace.caller()]);
  key = await ana.connect();
  intercept = ["intercept", "products", ...BY_SELECTOR, "--to", (await ana.serve()).http];
});
afterAll(() => namespace.close());

test("intercept warns of a sibling Service, and status says when a route has seen no traffic at all", async () => {
  const { callers, warnings } = await ana.json(...intercept);
  expect(callers).toEqual({ bypassing: [], restarted: [] });
  expect(warnings).toEqual([expect.stringContaining("also serve catalogue")]);
  expect((await ana.run("status")).stdout).toContain("no traffic at all");
  await caller.request("http://products/");
  expect((await ana.run("status")).stdout).not.toContain("no traffic at all");
  await ana.run("leave");
});

describe("with a caller that pools its connections, under steady load", () => {
  beforeAll(async () => {
    await until(async () => (await viaFrontend()).startsWith("products"));
    await caller.startLoad("http://frontend/");
    await until(frontendIsDirect);
  });

  test("intercept names it and restarts nothing, whatever the kube context has become", async () => {
    await ana.write(".kube/config", "{}");
    const { stderr } = await ana.run(...intercept, "--yes");
    expect(stderr).toMatch(/frontend \(\d+ connections?\) still bypasses .* --restart/);
    expect(await generation()).toBe(1);
  });

  test.runIf(onLab)("on a terminal it asks, and Enter means no", async () => {
    const command = [process.execPath, inject("built").cli, ...intercept].join(" ");
    const { stdout } = await successOf(
      ana.launch("script", "--quiet", "--return", "--command", command, "/dev/null"),
      "\n",
    );
    expect(stdout).toMatch(/frontend .* Restart the pods of products.* \[y\/N\]/);
    expect(await generation()).toBe(1);
  });

  test("after --restart every keyed request arrives", async () => {
    expect((await ana.json(...intercept, "--restart")).callers).toEqual({
      bypassing: [],
      restarted: ["deployment/products"],
    });
    expect(await twentyKeyed()).toEqual(new Set(["ana"]));
  });

  test("after an earlier enable every keyed request arrives at once", async () => {
    await ana.run("enable", "products", ...BY_SELECTOR);
    await ana.run("leave");
    expect(await twentyKeyed()).toEqual(new Set([podOf("products")]));
    expect((await ana.json(...intercept)).callers).toEqual({ bypassing: [], restarted: [] });
    expect(await twentyKeyed()).toEqual(new Set(["ana"]));
  });

  test("disable restores the Service once its last route has gone", async () => {
    expect((await ana.run("disable", "products")).stdout).toContain("still has 1 route");
    await ana.run("leave");
    expect(await selector()).toEqual({ app: "products", tier: "backend" });
  });

  test("and no unkeyed request has failed", async () => {
    const { failures, servedBy } = await caller.stopLoad();
    expect(failures).toEqual([]);
    expect(Object.keys(servedBy)).toEqual([podOf("products"), podOf("products")]);
  });
});

test("a restart that would leave the Service without a pod is refused, and the intercept stays", async () => {
  await namespace.kubectl(
    "patch",
    "deployment/products",
    "--type=merge",
    "--patch",
    '{"spec":{"strategy":{"type":"Recreate","rollingUpdate":null}}}',
  );
  const before = await generation();
  const { code, stdout, stderr } = await ana.attempt(...intercept, "--restart");
  expect({ code, generation: await generation() }).toEqual({ code: 1, generation: before });
  expect(stdout).toContain("Intercepting");
  expect(stderr).toMatch(/ends its last pod.*\n.*--force/);
  await ana.run("leave");
});

test.runIf(onLab).each(["intercept", "enable"])(
  "a caller that cannot reach the agent rolls %s back",
  async (command) => {
    onTestFinished(await block(await caller.address(), await addressOf("devtunnel/role=agent")));
    await caller.startLoad("http://products/");
    onTestFinished(async () => void (await caller.stopLoad()));

    const outcome = await ana.attempt(...(command === "enable" ? ["enable", "products", ...BY_SELECTOR] : intercept));
    expectRefusal(outcome, 1, "from client to products", "restored", "NetworkPolicy");
    expect(await selector()).toEqual({ app: "products", tier: "backend" });
    expect((await ana.status()).intercepts).toEqual([]);
    await until(async () => (await caller.request("http://products/")).status === 200, EVENTUALLY);
  },
);

// This comes last: the frontend's connections go on hanging for a while, and any intercept would be refused for them.
test.runIf(onLab)("a pooling caller that turns out to be blocked during the restart rolls it back", async () => {
  await namespace.kubectl("patch", "deployment/products", "--patch", '{"spec":{"strategy":{"type":"RollingUpdate"}}}');
  await namespace.ready();
  // The agent closes the connections that it still has as they are used, and the pool then fills anew.
  await until(async () => (await twentyKeyed()) && (await frontendIsDirect()));
  await twentyKeyed();
  onTestFinished(await block(await addressOf("app=frontend"), await addressOf("devtunnel/role=agent")));
  await caller.startLoad("http://frontend/");
  onTestFinished(async () => void (await caller.stopLoad()));

  expectRefusal(await ana.attempt(...intercept, "--restart"), 1, "from frontend to products", "restored");
  expect(await selector()).toEqual({ app: "products", tier: "backend" });
});
