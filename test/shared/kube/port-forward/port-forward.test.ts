import { randomBytes } from "node:crypto";
import { once } from "node:events";
import net from "node:net";
import { buffer, text } from "node:stream/consumers";
import { expect, onTestFinished, test, vi } from "vitest";
import { portForward } from "../../../../src/shared/kube/port-forward/port-forward.ts";
import { cluster } from "../../../forwarder/setup.ts";
import { listen, refusingPort, socketsOf } from "../../../support/loopback.ts";
import { until } from "../../../support/until.ts";
import { apiServer, clientOf, forbidden, httpProxy } from "../api-server.ts";

async function forwardedTo(port, options) {
  const { server } = await cluster([], options);
  return { server, stream: await portForward(clientOf(server.target), "shop", "agent", port) };
}

test.each([
  ["a bare connection", undefined, ["SPDY/3.1"]],
  ["a WebSocket", 400, ["SPDY/3.1", "websocket"]],
])("%s carries large writes unchanged, also when two send at once", async (_, gateway, upgrades) => {
  const transfers = [0, 1].map(async () => {
    const sent = randomBytes(4 << 20);
    const echo = net.createServer((socket) => {
      let left = sent.length;
      socket.on("data", (bytes) => {
        left -= bytes.length;
        socket[left > 0 ? "write" : "end"](bytes);
      });
    });
    const { server, stream } = await forwardedTo(await listen(echo), { gateway });
    const received = buffer(stream);
    for (let at = 0; at < sent.length; at += 200_000) {
      await new Promise((done) => stream.write(sent.subarray(at, at + 200_000), done));
    }
    expect((await received).equals(sent)).toBe(true);
    expect(server.requests.map(({ headers }) => headers.upgrade)).toEqual(upgrades);
  });
  await Promise.all(transfers);
});

test("destroying the stream drops its session and the connection to the pod", async () => {
  const pod = net.createServer((socket) => socket.resume().write("hello"));
  const podSockets = socketsOf(pod);
  const { server, stream } = await forwardedTo(await listen(pod));
  await once(stream, "data");
  stream.destroy();
  await until(() => [...server.sockets, ...podSockets].every(({ destroyed }) => destroyed));
});

test("a cut link fails the stream, and names the pod", async () => {
  const port = await listen(net.createServer());
  const { server, stream } = await forwardedTo(port);
  for (const socket of server.sockets) socket.destroy();
  await expect(text(stream)).rejects.toThrow(/pod "agent" in namespace "shop" failed: the link .* was cut/);
});

test("a port where nothing listens fails the stream", async () => {
  const port = await refusingPort();
  await expect(text((await forwardedTo(port)).stream)).rejects.toThrow("failed: nothing listens there");
});

test("a gateway that fails on SPDY gets the older protocol", async () => {
  const onSocket = (socket) => socket.send(Buffer.from("\0..hello"), () => socket.close());
  const { target } = await apiServer(({ query }) => !query.has("ports") && [502, {}], { onSocket });
  expect(await text(await portForward(clientOf(target), "shop", "agent", 80))).toBe("hello");
});

async function upgradesOfTwoForwards(gateway) {
  const port = await listen(net.createServer((socket) => socket.end("hello")));
  const { server } = await cluster([], { gateway });
  const client = clientOf(server.target);
  for (const _ of [1, 2]) expect(await text(await portForward(client, "shop", "agent", port))).toBe("hello");
  return server.requests.map(({ headers }) => headers.upgrade);
}

test.each([403, 502, 200])(
  "a gateway that responds to a bare upgrade with %i is not asked for one again",
  async (status) => {
    expect(await upgradesOfTwoForwards(status)).toEqual(["SPDY/3.1", "websocket", "websocket"]);
  },
);

test("a gateway that never responds to a plain upgrade is not waited for again", async () => {
  expect(await upgradesOfTwoForwards("silence")).toEqual(["SPDY/3.1", "websocket", "websocket"]);
});

test("a slow login is not taken for a silent gateway", async () => {
  const port = await listen(net.createServer((socket) => socket.end("hello")));
  const { server } = await cluster([]);
  const login = `setTimeout(console.log, 3500, '{"status":{"token":"late"}}')`;
  const exec = { apiVersion: "v1", command: process.execPath, args: ["-e", login], env: {}, interactiveMode: "Never" };
  const client = clientOf({ ...server.target, user: { exec } });
  expect(await text(await portForward(client, "shop", "agent", port))).toBe("hello");
  expect(server.requests.map(({ headers }) => headers.upgrade)).toEqual(["SPDY/3.1"]);
});

test("kubectl's variable asks for WebSockets from the start", async () => {
  vi.stubEnv("KUBECTL_PORT_FORWARD_WEBSOCKETS", "true");
  onTestFinished(() => void vi.unstubAllEnvs());
  expect(await upgradesOfTwoForwards()).toEqual(["websocket", "websocket"]);
});

test("a user who may do neither is told of the permission that kubectl needs", async () => {
  const respond = ({ method }) => forbidden(method === "POST" ? "create" : "get", "pods/portforward", "shop");
  const { target } = await apiServer(respond, { onSocket: () => {} });
  await expect(portForward(clientOf(target), "shop", "agent", 80)).rejects.toMatchObject({
    message: 'User "ana" may not create pods/portforward in namespace "shop".',
    hint: 'Ask an admin for a Role in "shop" that allows "create" on pods/portforward.',
  });
});

/** The client of a user who has `create` on pods/portforward, and not `get`. */
async function withOnlyCreate(respondToBare, onBare?) {
  const respond = ({ method }) => (method === "POST" ? respondToBare() : forbidden("get", "pods/portforward", "shop"));
  return clientOf((await apiServer(respond, { onSocket: () => {}, onBare })).target);
}

test.each([
  [404, 'pods "agent" not found'],
  [500, "error dialing backend"],
])("a user who may not open a WebSocket is told of a %i, and not of a missing permission", async (status, message) => {
  const client = await withOnlyCreate(() => [status, { kind: "Status", message }]);
  await expect(portForward(client, "shop", "agent", 80)).rejects.toMatchObject({
    status,
    message: expect.stringContaining(message),
  });
});

test("a user who may not open a WebSocket gets through to a cluster that is slow to respond", async () => {
  const switched = "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: SPDY/3.1\r\n\r\n";
  const respondLate = (socket) => setTimeout(() => socket.on("error", () => {}).write(switched), 3500);
  const stream = await portForward(await withOnlyCreate(() => {}, respondLate), "shop", "agent", 80);
  expect(stream.writable).toBe(true);
  stream.destroy();
});

test("a plain upgrade works through a proxy", async () => {
  const port = await listen(net.createServer((socket) => socket.end("hello")));
  const { server } = await cluster([]);
  const proxy = await httpProxy(server.port);
  const client = clientOf({ ...server.target, proxy: `http://${proxy.address}` });
  expect(await text(await portForward(client, "shop", "agent", port))).toBe("hello");
  expect(proxy.asked).toHaveLength(1);
});
