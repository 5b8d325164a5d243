// Follows one agent from its manifest to its removal. The tests build on each other.
import { afterAll, beforeAll, expect, test } from "vitest";
import { parseAllDocuments } from "yaml";
import type { Developer } from "./support/developer.ts";
import { BY_SELECTOR, keyed, podOf, withoutAgent } from "./support/expectations.ts";
import { Namespace } from "./support/namespace.ts";
import type { Peer } from "./support/peer.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment } from "./support/workloads.ts";

const namespace = new Namespace("agent");
let ana: Developer;
let caller: Peer;
let before: Record<string, unknown>;

const agentPods = async () => (await namespace.get("pods", "--selector", "app=devtunnel-agent")).items;
const responder = async () => (await caller.request("http://products/", { headers: keyed("ana") })).by;

beforeAll(async () => {
  await namespace.create(deployment("products"));
  [ana, caller, before] = await Promise.all([namespace.developer("ana"), namespace.caller(), namespace.snapshot()]);
});
afterAll(() => namespace.close());

test("status says that there is no agent, and how to get one", async () => {
  const { code, stdout, stderr } = await ana.attempt("agent", "status");
  expect(code).not.toBe(0);
  expect(stdout + stderr).toMatch(/devtunnel (agent install|connect)/);
});

test("manifest changes nothing, and prints objects of one namespace that kubectl can apply", async () => {
  const { stdout } = await ana.run("agent", "manifest");
  const objects = parseAllDocuments(stdout).map((document) => document.toJS());
  expect(objects.map(({ kind }) => kind).sort()).toEqual([
    "ConfigMap",
    "Deployment",
    "Role",
    "RoleBinding",
    "ServiceAccount",
  ]);
  for (const { metadata } of objects) expect(metadata.namespace).toBe(namespace.name);
  expect(await namespace.snapshot()).toEqual(before);

  await namespace.kubectl("apply", "--filename", await ana.write("agent.yaml", stdout));
  await namespace.ready();
  const [pod] = await agentPods();
  await ana.connect();
  expect((await ana.status()).agent.pod).toBe(pod.metadata.name);
});

test("install leaves an agent that is up to date alone", async () => {
  const uids = async () => (await agentPods()).map(({ metadata }) => metadata.uid);
  const running = await uids();
  await ana.run("agent", "install");
  expect(await uids()).toEqual(running);
  expect(withoutAgent(await namespace.snapshot())).toEqual(before);
});

test("status names the agent's pod and version", async () => {
  const [[pod], version] = await Promise.all([agentPods(), ana.run("--version")]);
  const { stdout } = await ana.run("agent", "status");
  for (const part of [pod.metadata.name, namespace.name, version.stdout.trim()]) expect(stdout).toContain(part);
  expect(JSON.stringify(await ana.json("agent", "status"))).toContain(pod.metadata.name);
});

test("the agent may neither read Secrets nor make workloads, and has no permissions elsewhere", async () => {
  const as = ["--as", `system:serviceaccount:${namespace.name}:devtunnel-agent`];
  const may = (...what: string[]) =>
    namespace.kubectl("auth", "can-i", ...as, ...what).then(
      () => true,
      (error) => {
        expect(String(error)).toMatch(/^no$/m);
        return false;
      },
    );
  expect(await may("patch", "services")).toBe(true);
  const denied = [
    ["get", "secrets"],
    ["create", "pods"],
    ["create", "deployments"],
    ["patch", "services", "--namespace", "default"],
  ];
  expect(await Promise.all(denied.map((what) => may(...what)))).toEqual(denied.map(() => false));
});

test("logs shows what the agent did", async () => {
  await ana.run("intercept", "products", "--key", "ana", ...BY_SELECTOR, "--to", (await ana.serve()).http);
  expect(await responder()).toBe("ana");
  expect((await ana.run("agent", "logs")).stdout).toContain("products");
});

test("uninstall first restores a Service that is diverted, fails no request, and leaves nothing", async () => {
  await caller.startLoad("http://products/");
  await ana.run("agent", "uninstall");
  await expect.poll(() => namespace.snapshot(), EVENTUALLY).toEqual(before);
  const { sent, failures } = await caller.stopLoad();
  expect(sent).toBeGreaterThan(0);
  expect(failures).toEqual([]);
  expect(await responder()).toEqual(podOf("products"));
  await ana.run("disconnect");
});

test("install returns once a new agent is ready", async () => {
  await ana.run("agent", "install");
  expect(await agentPods()).toMatchObject([{ status: { containerStatuses: [{ ready: true, restartCount: 0 }] } }]);
});
