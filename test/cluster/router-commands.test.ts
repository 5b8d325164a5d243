// What the commands say and do about attached routers.
import { afterAll, beforeAll, expect, test } from "vitest";
import type { Developer } from "./support/developer.ts";
import { expectRefusal, keyed } from "./support/expectations.ts";
import { Namespace } from "./support/namespace.ts";
import { POD_PORTS } from "./support/peer/ports.ts";
import type { Peer } from "./support/peer.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment } from "./support/workloads.ts";

const namespace = new Namespace("routercmd", "privileged");
let ana: Developer;
let caller: Peer;
let key: string;
let local: { http: string };

beforeAll(async () => {
  await namespace.create(deployment("products"), deployment("worker")[0]);
  ana = await namespace.developer("ana");
  [key, local, caller] = await Promise.all([ana.connect(), ana.serve(), namespace.caller()]);
});
afterAll(() => namespace.close());

const podOf = async (app: string) => (await namespace.get("pods", "--selector", `app=${app}`)).items[0];
const routerState = async (app: string) =>
  (await podOf(app)).status.ephemeralContainerStatuses.find(({ name }) => name === "devtunnel-router-1").state;
const ENDED = { terminated: { exitCode: 0 } };

test("a workload is intercepted, shown and left under its own name, and cleanup then stops its router", async () => {
  expectRefusal(await ana.attempt("intercept", "deploy/workr", "--to", local.http), 1, "workr");
  const { stdout } = await ana.run("intercept", "deploy/worker", "--port", `${POD_PORTS.http}`, "--to", local.http);
  const name = `deployment/worker.${namespace.name}`;
  expect(stdout).toContain(`Intercepting ${name}:${POD_PORTS.http}`);
  expect(stdout).toMatch(/Via +pod \(1 of 1 pod\).*\n.*ephemeral container/);
  expect(stdout).not.toContain("Try");
  const url = `http://${(await podOf("worker")).status.podIP}:${POD_PORTS.http}/`;
  expect((await caller.request(url, { headers: keyed(key) })).by).toBe("ana");

  expect((await ana.status()).intercepts).toMatchObject([
    { service: "deployment/worker", via: "pod", pods: { routed: 1, ready: 1 } },
  ]);
  for (const command of ["status", "list"])
    expect((await ana.run(command)).stdout).toMatch(/deployment\/worker.* pod \(1 of 1 pod\)/);
  expect((await ana.run("doctor")).stdout).toContain("1 pod has an attached router");
  expect((await ana.json("cleanup")).routers).toMatchObject([{ state: "in-use" }]);

  expect((await ana.run("leave", name)).stdout).toContain(`Left ${name}`);
  expect((await ana.run("cleanup")).stdout).toMatch(/Stopped 1 attached router.*\n.*stays in its pod's spec/);
  await expect.poll(() => routerState("worker"), EVENTUALLY).toMatchObject(ENDED);
});

test("after --restart the new pod has a router, and uninstalling stops it although it is in use", async () => {
  const { via, callers } = await ana.json("intercept", "products", "--to", local.http, "--restart");
  expect({ via, callers }).toEqual({ via: "pod", callers: { bypassing: [], restarted: ["deployment/products"] } });
  const responder = async () => (await caller.request("http://products/", { headers: keyed(key) })).by;
  await expect.poll(responder, EVENTUALLY).toBe("ana");

  expect((await ana.json("agent", "uninstall")).routers).toMatchObject([{ state: "stopped" }]);
  await expect.poll(() => routerState("products"), EVENTUALLY).toMatchObject(ENDED);
  expect(await responder()).toMatch(/^products-/);
});
