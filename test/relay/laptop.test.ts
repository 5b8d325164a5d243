import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { serveDaemon } from "../../src/daemon/serve.ts";
import { chooseClusterAndNamespace } from "../../src/shared/config/gateway-profile.ts";
import { dialDaemon } from "../../src/shared/ipc/daemon-client.ts";
import { SERVICES } from "../../src/shared/kube/objects.ts";
import { gatewayAccess } from "../../src/shared/tunnel/gateway-access.ts";
import { fetchGatewayDirectory } from "../../src/shared/tunnel/gateway-client.ts";
import { loadGatewayTarget } from "../../src/shared/tunnel/gateway-target.ts";
import { shop } from "../agent/setup.ts";
import { interceptRequest, throughProxy } from "../daemon/setup.ts";
import { httpProxy } from "../shared/kube/api-server.ts";
import { scratchFolder } from "../support/folders.ts";
import { freePort, localServer } from "../support/loopback.ts";
import { until } from "../support/until.ts";
import { relay } from "./setup.ts";

const MICROSOCKS = "/usr/bin/microsocks";

const profileFor = (url, rest = {}) => ({
  name: "shared",
  type: "ControlPlaneProxy",
  agent: {},
  url,
  cluster: "staging",
  namespace: "shop",
  token: "token",
  ...rest,
});

async function connected(sample, server, rest) {
  await server.attach(sample.agent);
  const access = gatewayAccess(profileFor(server.url, rest), {});
  const lists = [];
  const watchServices = (onChange, signal) =>
    access.watchServices((entries) => lists.push(entries) && onChange(entries), signal);
  const stateDir = scratchFolder();
  const daemon = await serveDaemon({ access: { ...access, watchServices }, stateDir });
  onTestFinished(() => daemon.close());
  const client = await dialDaemon(stateDir);
  return { client, lists, status: () => client.call("status", {}) };
}

test("names and an intercept come back by themselves after the relay restarts", async () => {
  const [sample, server] = await Promise.all([shop(), relay()]);
  const { client, lists, status } = await connected(sample, server, { token: server.issue("ana") });
  await client.call("intercept", interceptRequest(await localServer()));
  await server.restart();
  await sample.addWorkload({ name: "late" });
  expect(await sample.who()).toBe("products");
  await until(async () => (await status()).tunnel.reconnects > 0 && (await sample.who("ana")) === "laptop");
  await until(() => lists.at(-1).some(({ name }) => name === "late"));
  expect(await throughProxy((await status()).socks, "http://late/")).toContain("late");
});

test("a revoked token shows in status, and a new one in its file fixes that", async () => {
  const [sample, server] = await Promise.all([shop(), relay()]);
  const tokenFile = join(scratchFolder(), "token");
  writeFileSync(tokenFile, `\uFEFF${server.issue("ana")}\r\n`);
  const { status } = await connected(sample, server, { tokenFile });
  writeFileSync(tokenFile, "");
  server.revoke("ana");
  await until(async () => !(await status()).healthy);
  writeFileSync(tokenFile, server.issue("ana"));
  await until(async () => (await status()).healthy);
});

test("2,000 Services arrive whole, though they fill more than one message", async () => {
  const [sample, server] = await Promise.all([shop(), relay()]);
  const ports = Array.from({ length: 90 }, (_, n) => ({ name: `p${n}`, port: 30_000 + n, protocol: "TCP" }));
  const template = await sample.service();
  for (let n = 0; n < 2000; n++) {
    const metadata = { ...template.metadata, name: `service-${n}`, uid: `uid-${n}` };
    sample.cluster.store.put(SERVICES, { metadata, spec: { ...template.spec, selector: {}, ports } });
  }
  const { lists } = await connected(sample, server, { token: server.issue("ana") });
  expect(lists[0]).toHaveLength(2003);
  expect(JSON.stringify(lists[0]).length).toBeGreaterThan(1 << 20);
});

test("a selector key that the agent's pod lacks is explained", async () => {
  const [sample, server] = await Promise.all([shop(), relay()]);
  const { client } = await connected(sample, server, { token: server.issue("ana") });
  await sample.patch({ spec: { selector: { app: null, team: "blue" } } });
  await expect(client.call("intercept", interceptRequest(1))).rejects.toMatchObject({
    message: expect.stringContaining("no Kubernetes credentials"),
    hint: expect.stringMatching(/--via slices.*label pod \S+ team=devtunnel-agent/),
  });
});

test.each([
  ["ws://127.0.0.1:1", {}, true],
  ["http://localhost:1", {}, true],
  ["wss://relay.example", {}, true],
  ["ws://relay.example", { allowPlaintext: true }, true],
  ["ws://relay.example", {}, false],
  ["ws://127.0.0.1.example", {}, false],
  ["ws://agent.shop.svc", { type: "ProxyAddress", proxyAddress: "127.0.0.1:1080" }, false],
  ["ws://127.0.0.1:1", { type: "ProxyAddress", proxyAddress: "proxy.example:1080" }, false],
])("whether a token may go to %s with %j: %s", async (url, rest, isAllowed) => {
  const outcome = await loadGatewayTarget(profileFor(url, rest), {}).catch(({ message }) => message);
  expect(outcome).toEqual(
    isAllowed ? expect.objectContaining({ token: "token" }) : expect.stringMatching(/unencrypted/),
  );
});

test("a variable that is unset, or holds more than a token, is named and not quoted", async () => {
  const profile = profileFor("wss://relay.example", { tokenEnv: "TOKEN" });
  await expect(loadGatewayTarget(profile, {})).rejects.toThrow("the variable TOKEN is missing");
  await expect(loadGatewayTarget(profile, { TOKEN: "a\r\nx: y" })).rejects.toThrow(
    "What the variable TOKEN holds is not",
  );
});

test("a relay is reached through the environment's HTTP proxy", async () => {
  const server = await relay();
  const proxy = await httpProxy(server.port);
  const profile = profileFor("ws://relay.example", { token: server.issue("ana"), allowPlaintext: true });
  await fetchGatewayDirectory(await loadGatewayTarget(profile, { HTTP_PROXY: proxy.address }));
  expect(proxy.asked).toEqual(["relay.example:80"]);
});

test("a real SOCKS5 server takes a password from the address or a variable", async ({ skip }) => {
  skip(!existsSync(MICROSOCKS), "microsocks is not installed");
  const [server, port] = await Promise.all([relay(), freePort()]);
  const proxy = spawn(MICROSOCKS, ["-i", "127.0.0.1", "-p", `${port}`, "-u", "ana", "-P", "p@s:s%41"], {
    stdio: "ignore",
  });
  onTestFinished(() => proxy.kill());
  await until(() => once(connect(port, "127.0.0.1").end(), "connect"));
  const token = server.issue("ana");
  const ask = async (login, rest = {}) => {
    const profile = profileFor(server.url, {
      type: "ProxyAddress",
      proxyAddress: `${login}127.0.0.1:${port}`,
      token,
      ...rest,
    });
    return fetchGatewayDirectory(await loadGatewayTarget(profile, { PASSWORD: "p@s:s%41" }));
  };
  expect(await ask("ana:p@s:s%41@")).toMatchObject({ namespaces: "all" });
  expect(await ask("ana@", { proxyPasswordEnv: "PASSWORD" })).toMatchObject({ namespaces: "all" });
  await expect(ask("ana:wrong@")).rejects.toThrow("does not accept the user name and password");
  await expect(ask("")).rejects.toThrow("requires a user name and password");
});

test("a profile may leave out its cluster and namespace only where there is one choice", () => {
  const cluster = (name, ...serves) => ({ name, agents: serves.map((each) => ({ serves: each })) });
  const settled = (rest, ...clusters) =>
    chooseClusterAndNamespace({ name: "p", ...rest }, { namespaces: "all", clusters }, "wss://r");
  expect(settled({}, cluster("staging", ["shop"]))).toMatchObject({ cluster: "staging", namespace: "shop" });
  expect(settled({ cluster: "any" }, cluster(undefined, "all"))).toMatchObject({
    cluster: undefined,
    namespace: "default",
  });
  expect(() => settled({}, cluster("a", ["shop"]), cluster("b"))).toThrow('needs "cluster"');
  expect(() => settled({}, cluster("a", ["shop"], ["db"]))).toThrow("names no namespace");
  expect(() => settled({ cluster: "stagign" }, cluster("staging"))).toThrow(
    expect.objectContaining({ hint: 'Did you mean "staging"?' }),
  );
  expect(() => settled({ namespace: "shop" }, cluster("a"))).toThrow('serves the namespace "shop"');
});
