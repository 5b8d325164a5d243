import { createSocket } from "node:dgram";
import { once } from "node:events";
import * as http2 from "node:http2";
import { json } from "node:stream/consumers";
import { runInNewContext } from "node:vm";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { OutboundDialer } from "../../../src/agent/outbound/outbound.ts";
import { dialUdp, spliceUdp } from "../../../src/agent/outbound/udp-dial.ts";
import { parseMapping } from "../../../src/cli/forward/map-flag.ts";
import { autoConfigScript } from "../../../src/daemon/proxy/auto-config.ts";
import { requireUdp } from "../../../src/daemon/proxy/dial.ts";
import { streamPair, streamWithKey } from "../../../src/daemon/proxy/key-injection.ts";
import { mapPorts } from "../../../src/daemon/proxy/mapped-ports.ts";
import { startOnStablePort, startProxy } from "../../../src/daemon/proxy/proxy-server.ts";
import { scratchFolder } from "../../support/folders.ts";
import { dial, freePort, listen } from "../../support/loopback.ts";
import { caller, flood, puppet, tap } from "../../support/streams.ts";

const ADDED = "baggage: devtunnel-key=ana\r\nx-devtunnel-key: ana\r\n";
const OK = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n";

async function mapped(scheme, open) {
  const ports = await mapPorts([parseMapping(`${scheme}://web:80@0`)], { key: "ana", dial: open, log: () => {} });
  onTestFinished(ports.close);
  return ports.mappings[0].local.port;
}

/** A request can get the routing key at a mapped port, or on a stream of the SOCKS5 and HTTP proxy. */
const ENTRY_POINTS = {
  port: async (port) => dial(await mapped("http", () => dial(port))),
  stream: async (port) => streamWithKey(await dial(port), { key: "ana", dial: () => dial(port), log: () => {} }),
};

async function through(entryPoint, port) {
  const stream = await ENTRY_POINTS[entryPoint](port);
  onTestFinished(() => void stream.destroy());
  return stream;
}

test.each(Object.keys(ENTRY_POINTS))(
  "by %s, each request gets the key unless it carries one, and no other byte changes",
  async (entryPoint) => {
    const server = await puppet();
    const client = tap(await through(entryPoint, server.port));
    const requests = [
      ["POST / HTTP/1.1\r\nhOST: x\r\nContent-Length: 3\r\n", ADDED, "\r\nabc"],
      ["GET / HTTP/1.1\r\nCookie: devtunnel-key=bob\r\n", "", "\r\n"],
      ["GET /?sd-routing-key=bob HTTP/1.1\r\n", "", "\r\n"],
      ["GET / HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n", ADDED, "\r\n"],
    ];
    client.send(requests.map(([head, , rest]) => head + rest).join(""));
    const peer = await server.peer();
    for (const [index, request] of requests.entries()) {
      await peer.receives(request.join(""));
      peer.send(index < 3 ? `${OK}ok` : "HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n");
    }
    await client.receives("101");
    client.socket.end("GET /frame HTTP/1.1\r\n\r\n");
    await peer.ends();
    expect(peer.text).toBe(`${requests.flat().join("")}GET /frame HTTP/1.1\r\n\r\n`);
  },
);

test.each(Object.keys(ENTRY_POINTS))("by %s, each HTTP/2 stream gets the key", async (entryPoint) => {
  const port = await listen(http2.createServer((request, response) => response.end(JSON.stringify(request.headers))));
  const stream = await through(entryPoint, port);
  const session = http2.connect("http://web", { createConnection: () => stream }).on("error", () => {});
  const responses = [{ baggage: "a=b" }, { "x-devtunnel-key": "bob" }].map((headers) => json(session.request(headers)));
  expect(await Promise.all(responses)).toMatchObject([
    { "x-devtunnel-key": "ana", baggage: "a=b,devtunnel-key=ana" },
    { "x-devtunnel-key": "bob" },
  ]);
});

test.each(Object.keys(ENTRY_POINTS))(
  "by %s, other protocols keep their bytes, backpressure and resets",
  async (entryPoint) => {
    const server = await puppet();
    const client = tap(await through(entryPoint, server.port));
    const peer = await server.peer();
    peer.send("220 ready\r\n");
    await client.receives("220 ready");
    client.send("HELO me\r\n");
    await peer.receives("HELO me\r\n");
    client.socket.pause();
    expect(await flood(peer.socket).stalled()).toBeLessThan(100 << 20);
    client.socket.destroy();
    expect([await peer.ends(), peer.text]).toEqual(["reset", "HELO me\r\n"]);
  },
);

test("datagrams keep their boundaries, and each client gets its own replies", async () => {
  const udp = async () => {
    const socket = createSocket("udp4").bind(0, "127.0.0.1");
    onTestFinished(() => void socket.close());
    await once(socket, "listening");
    return socket;
  };
  const server = (await udp()).on("message", (datagram, from) => server.send(datagram, from.port, from.address));
  const port = await mapped("udp", async () => {
    const [laptop, agent] = streamPair();
    spliceUdp(agent, await dialUdp(server.address()));
    return laptop;
  });
  const echoes = [0, 1, 8000].map(async (size) => {
    const client = await udp();
    client.send(Buffer.alloc(size, size), port, "127.0.0.1");
    expect((await once(client, "message"))[0]).toEqual(Buffer.alloc(size, size));
  });
  await Promise.all(echoes);
});

test("the agent refuses UDP where it refuses TCP, before anything is dialled", async () => {
  const dialled = [];
  const network = { resolve: async (host) => [host], connectUdp: async (to) => dialled.push(to.address) };
  const outbound = new OutboundDialer(network, "cluster.local", async (_, addresses) =>
    addresses.filter((each) => each !== "10.0.0.2"),
  );
  for (const host of ["127.0.0.1", "169.254.1.1", "::1", "10.0.0.2"]) {
    await expect(outbound.connectUdp(host, 53)).rejects.toMatchObject({ code: "forbidden" });
  }
  await outbound.connectUdp("10.0.0.1", 53);
  expect(dialled).toEqual(["10.0.0.1"]);
});

test("an agent too old for UDP causes a hint to upgrade it", async () => {
  const link = { ready: async () => ({ welcome: { features: [], version: "0.0.1", namespace: "shop" } }) };
  await expect(requireUdp(link)).rejects.toMatchObject({ hint: expect.stringContaining("Upgrade the agent") });
});

test.each([
  ["http://Web.shop@8080", { scheme: "http", host: "web.shop", port: 80, local: { host: "localhost", port: 8080 } }],
  ["grpc://web:9090@:0", { scheme: "grpc", port: 9090, local: { host: "localhost", port: 0 } }],
  ["udp://[fd00::1]:53@[::1]:5353", { host: "fd00::1", local: { host: "::1", port: 5353 } }],
  ["tcp://10.0.0.1:5432@0.0.0.0:5432", { host: "10.0.0.1", local: { host: "0.0.0.0" } }],
])("--map %s is read", (text, mapping) => expect(parseMapping(text)).toMatchObject(mapping));

test.each([
  ["https://web:443@8443", "is TLS"],
  ["htp://web:80@80", "unknown scheme"],
  ["tcp://web@80", "lacks the port"],
  ["tcp://web:0@80", "outside 1 to 65535"],
  ["tcp://web:80@example.com:80", "IP address"],
  ["http://web:80", "cannot be read"],
])("--map %s is refused", (text, why) => expect(() => parseMapping(text)).toThrow(why));

test("any --map gives a mapping or a usage error", () => {
  const parses = (text) => {
    try {
      return parseMapping(`tcp://${text}`).port > 0;
    } catch (error) {
      return error.code === "usage";
    }
  };
  fc.assert(fc.property(fc.string({ unit: fc.constantFrom(..."a:@80[]./") }), parses), { seed: 1 });
});

test("the proxy reuses its port, falls back to another while that is taken, and never replaces a chosen port", async () => {
  const folder = scratchFolder();
  const start = async (chosen?) => {
    const proxy = await startOnStablePort(folder, chosen, (port) => startProxy({ port, open: () => Promise.reject() }));
    onTestFinished(proxy.close);
    return proxy;
  };
  const usual = await start();
  const fallback = await start();
  expect(fallback.notice).toContain("was taken");
  await expect(start(Number(usual.address.split(":")[1]))).rejects.toThrow("holds that port");
  await Promise.all([usual.close(), fallback.close()]);
  expect([(await start()).address, (await start()).address]).toEqual([usual.address, fallback.address]);
});

test("the PAC script proxies cluster names and no public site, and is not served under a foreign Host", async () => {
  const entries = ["store1", "dev", "com"].map((namespace) => ({ name: "web", namespace, ports: [80], pods: [] }));
  const rules = { namespace: "dev", chosenNamespaces: [], clusterDomain: "cluster.local", hostname: "laptop" };
  const port = await freePort();
  const autoConfig = () => autoConfigScript(entries, rules, "127.0.0.1:1");
  onTestFinished((await startProxy({ port, open: () => Promise.reject(), autoConfig })).close);
  const script = await (await fetch(`http://127.0.0.1:${port}/proxy.pac`)).text();
  const isProxied = (host) => runInNewContext(`${script}; FindProxyForURL("", "${host}")`) !== "DIRECT";
  const clusterNames = ["web", "web.dev", "later.store1", "web.com.svc", "WEB.store1.svc.cluster.local."];
  expect([...clusterNames, "go.dev", "web.com", "localhost", "example.org"].filter(isProxied)).toEqual(clusterNames);

  const page = await caller(port);
  page.send(`GET /proxy.pac HTTP/1.1\r\nHost: example.org:${port}\r\n\r\n`);
  await page.receives("HTTP/1.1 400");
});
