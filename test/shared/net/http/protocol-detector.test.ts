import { once } from "node:events";
import { connect, createServer } from "node:http2";
import { describe, expect, test } from "vitest";
import { dial, listen, refusingPort, tcpServer } from "../../../support/loopback.ts";
import { caller, puppet } from "../../../support/streams.ts";
import { until } from "../../../support/until.ts";
import { laptop, startRouter } from "./setup.ts";

const KEYED = "GET / HTTP/1.1\r\nx-devtunnel-key: ana\r\n\r\n";

describe.each([
  ["the pods", undefined],
  ["the holder of --all", { all: true }],
  ["a route for the caller's address", { matchers: [{ type: "clientIp", cidr: "127.0.0.0/8" }] }],
])("bytes that are not HTTP reach %s", (_who, rule) => {
  async function begin() {
    const server = await puppet();
    const route = await laptop("ana", rule ? server.port : await refusingPort(), rule);
    const agent = await startRouter(rule ? await refusingPort() : server.port, [route]);
    return { server, route, agent, client: await caller(agent.port) };
  }

  test("with a half-close", async () => {
    const { server, route, agent, client } = await begin();
    client.socket.end("\x16\x03\x01hello");
    const peer = await server.peer();
    await peer.ends();
    expect([agent.router.busy, agent.seen, route.matches]).toEqual([1, 1, rule ? 1 : 0]);
    peer.socket.end("late");
    await client.ends();
    expect([peer.text, client.text]).toEqual(["\x16\x03\x01hello", "late"]);
    await until(() => agent.router.connections === 0);
  });

  test("when the server speaks first", async () => {
    const { server, agent, client } = await begin();
    const peer = await server.peer();
    expect([agent.seen, agent.router.busy]).toEqual([0, 0]);
    peer.send("220 ready\r\n");
    await client.receives("220 ready\r\n");
    client.send(KEYED);
    await peer.receives(KEYED);
    expect([agent.seen, server.peers.length]).toEqual([1, 1]);
  });

  test("when the caller is slow to speak", async () => {
    const { server, client } = await begin();
    const peer = await server.peer();
    client.send("PING\r\n");
    await peer.receives("PING\r\n");
    peer.socket.resetAndDestroy();
    expect([await client.ends(), server.peers.length]).toEqual(["reset", 1]);
  });
});

test("raw bytes go to the pods when the laptop is gone, and are reset when nothing listens", async () => {
  const route = await laptop("ana", await refusingPort(), { all: true });
  const agent = await startRouter(await tcpServer((socket) => socket.pipe(socket)), [route]);
  const refused = await caller(agent.port);
  refused.send("\0");
  expect(await refused.ends()).toBe("reset");
  expect(agent.logs).toEqual([expect.stringContaining("Nothing listens")]);
  route.vanish();
  const client = await caller(agent.port);
  client.send("\0echo");
  await client.receives("\0echo");
});

test("bytes that only look like the start of HTTP are forwarded in the end", async () => {
  const client = await caller((await startRouter(await tcpServer((socket) => socket.pipe(socket)))).port);
  client.send("P");
  await client.receives("P");
  expect(client.text).toBe("P");
});

test("a probe dials nothing and is not seen", async () => {
  const agent = await startRouter(await refusingPort());
  for (let round = 0; round < 20; round++) {
    const probe = await caller(agent.port);
    probe.socket.end();
    await probe.ends();
  }
  await until(() => agent.router.connections === 0);
  expect([agent.dials, agent.seen]).toEqual([0, 0]);
});

test("HTTP that comes late, a byte at a time, is still routed by its key", async () => {
  const [pods, local] = [await puppet(), await puppet()];
  const agent = await startRouter(pods.port, [await laptop("ana", local.port)]);
  const client = await caller(agent.port);
  const early = await pods.peer();
  for (const byte of KEYED) await new Promise((resolve) => client.socket.write(byte, () => setImmediate(resolve)));
  await (await local.peer()).receives("x-devtunnel-key: ana");
  expect([await early.ends(), early.text, agent.seen]).toEqual(["end", "", 1]);
});

test("late HTTP is routed although the early dial failed", async () => {
  const local = await puppet();
  const agent = await startRouter(await refusingPort(), [await laptop("ana", local.port)]);
  const client = await caller(agent.port);
  await until(() => agent.dials === 1);
  client.send(KEYED);
  await (await local.peer()).receives("x-devtunnel-key: ana");
  expect(client.ending).toBeUndefined();
});

test("a silent caller is closed after a server that closes in silence", async () => {
  const client = await caller((await startRouter(await tcpServer((socket) => socket.end()))).port);
  expect(await client.ends()).toBe("end");
});

test("late HTTP/2 is routed by its key although the pod has sent its settings", async () => {
  const named = (name) => createServer((_request, response) => response.end(name));
  const pod = named("pod");
  const agent = await startRouter(await listen(pod), [await laptop("ana", await listen(named("ana")))]);
  const greeted = once(pod, "connection");
  const socket = await dial(agent.port);
  const [early] = await greeted;
  await until(() => early.bytesWritten > 0);
  const session = connect("http://shop", { createConnection: () => socket });
  expect(String(await session.request({ "x-devtunnel-key": "ana" }).toArray())).toBe("ana");
  session.destroy();
});
