import { once } from "node:events";
import net from "node:net";
import { expect, test } from "vitest";
import { loadKubeTarget } from "../../../../src/shared/kube/config/kubeconfig.ts";
import { SERVICES } from "../../../../src/shared/kube/objects.ts";
import { portForward } from "../../../../src/shared/kube/port-forward/port-forward.ts";
import { proxyFromEnvironment } from "../../../../src/shared/net/proxy-environment.ts";
import { certificateFor } from "../../../support/certificates.ts";
import { scratchFolder } from "../../../support/folders.ts";
import { listen, socketsOf } from "../../../support/loopback.ts";
import { until } from "../../../support/until.ts";
import { kubeconfig } from "../../config/kubeconfig.ts";
import { apiServer, clientOf, failureOf, httpProxy, listOf, sendEvent, service, socksProxy } from "../api-server.ts";

function cluster(identity) {
  const respond = ({ query }, response) =>
    query.has("watch") ? sendEvent(response, "ADDED", service("a")) : listOf([]);
  return apiServer(respond, { identity, onSocket: (socket) => socket.send(Buffer.from("\0\0\0hello")) });
}

async function clientFor(api, settings, env = {}) {
  const authority = { "certificate-authority-data": btoa(api.target.ca.data) };
  const HOME = scratchFolder({ ".kube/config": kubeconfig({ cluster: { ...authority, ...settings } }) });
  return clientOf(await loadKubeTarget({}, { HOME, ...env }));
}

async function expectEverythingWorks(client) {
  const store = await client.watch(SERVICES, {}, () => {}, new AbortController().signal);
  await until(() => store.get("shop", "a"));
  expect(String(await once(await portForward(client, "shop", "agent", 80), "data"))).toBe("hello");
}

const server = "https://api.test:6443";
/** The watch, and each of the three ways to forward a port, of which this server takes only the last. */
const EVERY_CONNECTION = Array(4).fill("api.test:6443");

test("requests, watches and WebSockets go through proxy-url, with its password", async () => {
  const api = await cluster();
  const proxy = await httpProxy(api.port, { authorization: `Basic ${btoa("ana:p@ss")}` });
  await expectEverythingWorks(
    await clientFor(api, { server, "proxy-url": `http://ana:p%40ss@${proxy.address}` }, { NO_PROXY: "*" }),
  );
  expect(proxy.asked).toEqual(EVERY_CONNECTION);
});

test("they go through HTTPS_PROXY", async () => {
  const api = await cluster();
  await expectEverythingWorks(await clientFor(api, { server }, { HTTPS_PROXY: (await httpProxy(api.port)).address }));
});

test("they go through a SOCKS5 proxy, which resolves the name", async () => {
  const api = await cluster();
  const proxy = await socksProxy(api.port);
  await expectEverythingWorks(await clientFor(api, { server, "proxy-url": `socks5://${proxy.address}` }));
  expect(proxy.asked).toEqual(EVERY_CONNECTION);
});

test("a server that is known by its address is checked against that address behind a proxy", async () => {
  const api = await cluster();
  const proxy = { "proxy-url": `http://${(await httpProxy(api.port)).address}` };
  await expectEverythingWorks(await clientFor(api, { server: api.target.server, ...proxy }));
  const other = await clientFor(api, { server: "https://127.0.0.2:6443", ...proxy });
  await expect(other.list(SERVICES, {})).rejects.toThrow("does not match");
});

test("they honour tls-server-name, and its absence is explained", async () => {
  const api = await cluster(await certificateFor("kubernetes.internal"));
  await expectEverythingWorks(
    await clientFor(api, { server: api.target.server, "tls-server-name": "kubernetes.internal" }),
  );
  expect(new Set(api.requests.map(({ socket }) => socket.servername))).toEqual(new Set(["kubernetes.internal"]));
  const unnamed = await clientFor(api, { server: api.target.server });
  expect((await failureOf(unnamed.list(SERVICES, {}))).hint).toContain("tls-server-name");
});

test("a proxy's refusal is not taken for the cluster's, and its password is not shown", async () => {
  const api = await cluster();
  const { address } = await httpProxy(api.port, { authorization: "other" });
  const client = await clientFor(api, { server, "proxy-url": `http://ana:secret@${address}` });
  const message = `Cannot reach the cluster of context "dev" at ${server} through the proxy ${address}: the proxy responded with status 403.`;
  await expect(client.list(SERVICES, {})).rejects.toMatchObject({ status: 0, message });
  await expect(portForward(client, "shop", "agent", 80)).rejects.toMatchObject({ status: 0, message });
});

test("a silent proxy meets the connect timeout, and its connection is closed", async () => {
  const silent = net.createServer((socket) => socket.resume());
  const [sockets, port] = [socketsOf(silent), await listen(silent)];
  const target = { context: "dev", namespace: "a", server, proxy: `http://127.0.0.1:${port}` };
  await expect(clientOf(target, { timing: { connectMs: 200 } }).list(SERVICES, {})).rejects.toThrow(
    "no connection within",
  );
  await until(() => sockets.size === 1 && [...sockets][0].destroyed);
});

test.each([
  ["api.corp.test", "", true],
  ["api.corp.test", "*", false],
  ["api.corp.test", "other, CORP.test", false],
  ["api.mycorp.test", "corp.test", true],
  ["corp.test", ".corp.test", true],
  ["api.corp.test", "*.corp.test", false],
  ["api.corp.test:6443", "corp.test:6443", false],
  ["api.corp.test", "corp.test:6443", true],
  ["10.1.2.3", "10.0.0.0/8", false],
  ["11.1.2.3", "10.0.0.0/8,2.3,10.0.0.0/99", true],
  ["[fd00::1]", "fd00::/16", false],
  ["[fd00::1]:6443", "[fd00:0::1]:6443", false],
  ["localhost", "", false],
  ["127.0.0.9", "", false],
])("%s with NO_PROXY=%s is proxied: %s", (host, no_proxy, proxied) => {
  const proxy = proxyFromEnvironment(new URL(`https://${host}`), { https_proxy: "proxy.test:3128", no_proxy });
  expect(proxy).toBe(proxied ? "http://proxy.test:3128" : undefined);
});
