import { once } from "node:events";
import { createServer } from "node:http";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { WebSocket, WebSocketServer } from "ws";
import { RouteTable } from "../../../../src/shared/net/routing/route-table.ts";
import { listen, refusingPort } from "../../../support/loopback.ts";
import { caller, flood, puppet } from "../../../support/streams.ts";
import { until } from "../../../support/until.ts";
import { KEYS, laptop, startRouter, startRouterFor } from "./setup.ts";

const head = (start, key, ...lines) =>
  [`${start} HTTP/1.1`, "Host: shop", `baggage: devtunnel-key=${key}`, ...lines, "", ""].join("\r\n");
const get = (path, key = "nobody") => head(`GET ${path}`, key);
const post = (path, key = "nobody") => `${head(`POST ${path}`, key, "Content-Length: 2")}hi`;
const ok = (body) => `HTTP/1.1 200 OK\r\nContent-Length: ${body.length}\r\n\r\n${body}`;
const named = (name) => listen(createServer((request, response) => response.end(`<${name} ${request.url}>`)));
const responses = ({ text }) => text.match(/<.*?>/g);

function skipTime(ms) {
  const now = performance.now.bind(performance);
  const spy = vi.spyOn(performance, "now").mockImplementation(() => now() + ms);
  onTestFinished(() => spy.mockRestore());
}

describe.each(KEYS)("with the key of %s", (key) => {
  async function begin(request) {
    const server = await puppet();
    const agent = await startRouterFor(key, server.port);
    const client = await caller(agent.port);
    client.send(request);
    const peer = await server.peer();
    await peer.receives(request);
    return { server, agent, client, peer };
  }

  test("every byte passes unchanged, on one upstream connection", async () => {
    const chunks = "3;ext=1\r\nabc\r\n00A\r\n0123456789\r\n0\r\nX-Sum: 1\r\n\r\n";
    const talk = [
      [head("GET /\xe9", key, "x-ODD:\t\xff ", "A: 1", "a: 2"), "HTTP/1.1 200 Fine\r\ncontent-LENGTH: 1\r\n\r\na"],
      [head("HEAD /", key), "HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n"],
      [get("/", key), "HTTP/1.1 304 Not Modified\r\nTransfer-Encoding: chunked\r\n\r\n"],
      [get("/", key), "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 204\r\n\r\n"],
      [get("/", key), "HTTP/1.1 200 OK\nFolded: a\n b\nContent-Length: 1\n\nb"],
      [head("PUT /", key, "Expect: 100-continue", "Content-Length: 4"), "HTTP/1.1 100 Continue\r\n\r\n"],
      ["body", ok("taken")],
      [head("PUT /", key, "Content-Length: 4"), ok("early")],
      [`late${head("POST /", key, "Transfer-Encoding: gzip, Chunked")}${chunks}`, ""],
      ["", `HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n${chunks}`],
      [head("GET /", key, "Connection: Upgrade", "Upgrade: other"), ok("declined")],
      [get("/", key), "HTTP/1.1 200 OK\r\n\r\nuntil the close"],
    ];
    const { server, agent, client, peer } = await begin(talk[0][0]);
    let [requested, responded] = ["", ""];
    for (const [request, response] of talk) {
      if (requested) client.send(request);
      requested += request;
      await peer.receives(requested);
      peer.send(response);
      responded += response;
      await client.receives(responded);
    }
    peer.socket.end();
    expect(await client.ends()).toBe("end");
    expect([peer.text, client.text, server.peers.length, agent.seen]).toEqual([requested, responded, 1, 10]);
  });

  test("HTTP/1.0 closes after its response, unless both sides keep it alive", async () => {
    const old = (request) => request.replace("HTTP/1.1", "HTTP/1.0");
    const { client, peer } = await begin(old(head("GET /a", key, "Connection: keep-alive")));
    peer.send("HTTP/1.0 200 OK\r\nConnection: Keep-Alive\r\nContent-Length: 0\r\n\r\n");
    client.send(old(get("/b", key)));
    await peer.receives("/b");
    peer.send(ok("last"));
    expect([await client.ends(), await peer.ends()]).toEqual(["end", "end"]);
    expect(client.text).toMatch(/last$/);
  });

  test("a caller that shuts its write side still gets the whole response", async () => {
    const { client, peer } = await begin(post("/", key));
    client.socket.end();
    expect(await peer.ends()).toBe("end");
    const response = ok("x".repeat(3e6));
    peer.socket.end(response);
    expect(await client.ends()).toBe("end");
    expect(client.text.length).toBe(response.length);
  });

  test("an endless event stream arrives event by event, and its end is the caller's", async () => {
    const { agent, client, peer } = await begin(get("/events", key));
    peer.send("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n");
    for (const count of [1, 2, 3]) {
      peer.send(`9\r\ndata: ${count}\n\n\r\n`);
      await client.receives(`data: ${count}`);
    }
    client.socket.resetAndDestroy();
    expect(await peer.ends()).toBe("reset");
    expect([agent.router.busy, agent.router.connections]).toEqual([0, 0]);
  });

  test("a download that is not read holds the server back, stalls nobody else, and is cancelled", async () => {
    const { server, agent, client, peer } = await begin(get("/big", key));
    client.socket.pause();
    peer.send("HTTP/1.1 200 OK\r\nContent-Length: 1000000000\r\n\r\n");
    expect(await flood(peer.socket).stalled()).toBeLessThan(64e6);
    const other = await caller(agent.port);
    other.send(get("/", key));
    const second = await server.peer(1);
    await second.receives("GET");
    second.send(ok("prompt"));
    await other.receives("prompt");
    client.socket.destroy();
    expect(await peer.ends()).toBe("reset");
  });

  test("an upload that is not read holds the caller back, and the server sees it cancelled", async () => {
    const { client, peer } = await begin(head("PUT /big", key, "Content-Length: 1000000000"));
    peer.socket.pause().removeAllListeners("data");
    expect(await flood(client.socket).stalled()).toBeLessThan(64e6);
    client.socket.resetAndDestroy();
    peer.socket.resume();
    await peer.ends();
    expect(peer.socket.bytesRead).toBeLessThan(64e6);
  });

  test("one reset and one refused connection leave a third alone", async () => {
    const server = await puppet();
    const route = await laptop("ana", server.port);
    const agent = await startRouter(server.port, [route]);
    // Each speaks as soon as it has dialled: a silent caller would get an upstream of its own.
    const open = await caller(agent.port);
    open.send(get("/open", key));
    await (await server.peer(0)).receives("/open");
    const broken = await caller(agent.port);
    broken.send(get("/broken", key));
    await (await server.peer(1)).receives("/broken");
    server.peers[1].send("HTTP/1.1 200 OK\r\n\r\npart");
    await broken.receives("part");
    server.peers[1].socket.resetAndDestroy();
    agent.pods = route.port = await refusingPort();
    const refused = await caller(agent.port);
    refused.send(get("/", key));
    await refused.receives(`${route.port}`);
    server.peers[0].send(ok("whole"));
    await open.receives("whole");
    expect([await broken.ends(), refused.text.slice(9, 12), open.ending]).toEqual(["reset", "502", undefined]);
  });

  test("an idle upstream that closes, with a 408 or without, costs the caller nothing", async () => {
    const { server, client, peer } = await begin(get("/a", key));
    peer.send(ok("first"));
    await client.receives("first");
    peer.socket.end(key === "ana" ? "" : "HTTP/1.1 408 Timeout\r\n\r\n");
    await peer.ends();
    client.send(post("/b", key));
    await (await server.peer(1)).receives(post("/b", key));
    server.peers[1].send(ok("second"));
    await client.receives("second");
    expect(client.text).toBe(ok("first") + ok("second"));
  });

  test("a GET that meets a closing upstream is sent again, and a POST never is", async () => {
    const { server, client, peer } = await begin(get("/a", key));
    peer.send(ok("first"));
    client.send(get("/b", key));
    await peer.receives("/b");
    peer.socket.end();
    const next = await server.peer(1);
    await next.receives("/b");
    next.send(ok("second"));
    client.send(post("/c", key));
    await next.receives("/c");
    next.socket.end();
    await (key === "ana" ? client.receives("closed the connection without a response") : client.ends());
    expect([client.text.startsWith(ok("first") + ok("second")), server.peers.length]).toEqual([true, 2]);
  });

  test("a body for HEAD is not taken for the next response", async () => {
    const { server, client, peer } = await begin(head("HEAD /", key));
    client.send(get("/", key));
    peer.send(ok("stray"));
    await (await server.peer(1)).receives("GET");
    server.peers[1].send(ok("right"));
    await client.receives("right");
    expect(client.text).not.toContain("stray");
  });

  test("a response that is not HTTP gives a 502 that says so", async () => {
    const { client, peer } = await begin(get("/", key));
    peer.send("-ERR unknown command");
    await client.receives("not HTTP/1");
    expect(client.text).toMatch(/^HTTP\/1.1 502/);
  });

  test("bytes that come with an upgrade are kept, both ways", async () => {
    const { client, peer } = await begin(head("CONNECT db:1", key));
    client.socket.end("early");
    peer.send("HTTP/1.1 200 OK\r\n\r\nhello");
    await peer.ends();
    peer.socket.end(" bye");
    await client.ends();
    expect([peer.text.slice(-5), client.text.slice(-9)]).toEqual(["early", "hello bye"]);
  });

  test("a WebSocket carries messages and its close code, and counts as busy", async () => {
    const server = createServer();
    new WebSocketServer({ server }).on("connection", (socket) => socket.on("message", (data) => socket.send(data)));
    const agent = await startRouterFor(key, await listen(server));
    const socket = new WebSocket(`ws://127.0.0.1:${agent.port}/?devtunnel-key=${key}`);
    await once(socket, "open");
    agent.router.closeIdle();
    socket.send(Buffer.alloc(2e6, 7));
    expect((await once(socket, "message"))[0].equals(Buffer.alloc(2e6, 7))).toBe(true);
    expect(agent.router.busy).toBe(1);
    socket.close(4000);
    expect((await once(socket, "close"))[0]).toBe(4000);
    await until(() => agent.router.connections === 0);
  });
});

describe("on one connection", () => {
  async function shared() {
    const [ana, bob] = [await laptop("ana", await named("ana")), await laptop("bob", await named("bob"))];
    const agent = await startRouter(await named("pod"), [ana, bob]);
    return { ana, bob, agent, client: await caller(agent.port) };
  }

  test("pipelined requests of mixed keys each reach their own server, in order", async () => {
    const { ana, bob, agent, client } = await shared();
    const keys = Array.from({ length: 300 }, (_, index) => ["ana", "pod", "bob"][index % 3]);
    client.send(keys.map((key, index) => (index % 2 ? get : post)(`/${index}`, key)).join("\r\n"));
    await client.receives("/299>");
    expect(responses(client)).toEqual(keys.map((key, index) => `<${key} /${index}>`));
    expect([ana.matches, bob.matches, agent.seen]).toEqual([100, 100, 300]);
    client.socket.end();
    await until(() => agent.router.connections + ana.streams() + bob.streams() === 0);
  });

  test("routes come and go, and a laptop vanishes, without a failed request", async () => {
    const { ana, bob, agent, client } = await shared();
    const ask = (path, key) => client.send(post(path, key)) && client.receives(`${path}>`);
    await ask("/1", "ana");
    await ask("/2", "bob");
    agent.table = new RouteTable([ana]);
    await ask("/3", "bob");
    ana.vanish();
    await ask("/4", "ana");
    agent.table = new RouteTable([ana, bob]);
    await ask("/5", "bob");
    expect(responses(client)).toEqual(["<ana /1>", "<bob /2>", "<pod /3>", "<pod /4>", "<bob /5>"]);
    expect(agent.dials).toBe(1);
  });

  test("a local server that is down gives a 502, and the next request goes on", async () => {
    const { ana, client } = await shared();
    ana.port = await refusingPort();
    client.send(head("HEAD /", "ana") + post("/", "ana") + get("/next"));
    await client.receives("<pod /next>");
    expect(client.text.match(/HTTP\/1.1 \d+/g)).toEqual(["HTTP/1.1 502", "HTTP/1.1 502", "HTTP/1.1 200"]);
    expect(client.text.match(/Nothing listens.*/g)).toEqual([`Nothing listens on localhost:${ana.port}.`]);
  });

  test("a POST avoids an upstream that aged while the caller was busy elsewhere", async () => {
    const { agent, client } = await shared();
    client.send(get("/1"));
    await client.receives("/1>");
    skipTime(2000);
    client.send(get("/2", "ana") + post("/3"));
    await client.receives("/3>");
    expect(agent.dials).toBe(2);
  });
});

test("a request at a breakpoint sets no timer, holds up nobody, and gets its response in the end", async () => {
  const local = await puppet();
  const agent = await startRouter(await named("pod"), [await laptop("ana", local.port)]);
  const [waiting, other] = [await caller(agent.port), await caller(agent.port)];
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  onTestFinished(() => void vi.useRealTimers());
  waiting.send(get("/", "ana"));
  other.send(get("/"));
  await (await local.peer()).receives("GET");
  await other.receives("<pod />");
  vi.advanceTimersByTime(3_600_000);
  local.peers[0].send(ok("resumed"));
  await waiting.receives("resumed");
  expect(waiting.text).toBe(ok("resumed"));
});

test.each([
  ["X-Devtunnel-Key: ana", "X-Devtunnel-Key: ana\r\nbaggage: devtunnel-key=ana"],
  ["Baggage: a=1;p\r\nsd-routing-key: ana", "Baggage: a=1;p,devtunnel-key=ana\r\nsd-routing-key: ana"],
  [
    "baggage: a=$&\r\nbaggage: devtunnel-key=old\r\nCookie: devtunnel-key=ana",
    "baggage: a=$&,devtunnel-key=ana\r\nCookie: devtunnel-key=ana",
  ],
  ["x-devtunnel-key: gone", "x-devtunnel-key: gone"],
  [
    "baggage: devtunnel-key=ana\r\nConnection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AA",
    "baggage: devtunnel-key=ana",
  ],
  ["Connection: Upgrade\r\nUpgrade: h2c", "Connection: Upgrade\r\nUpgrade: h2c"],
])("the headers %j arrive as %j", async (sent, received) => {
  const server = await puppet();
  const agent = await startRouter(server.port, [await laptop("ana", server.port)]);
  const request = (headers) => `POST / HTTP/1.1\r\nContent-Length: 4\r\n${headers}\r\n\r\nbody`;
  (await caller(agent.port)).send(request(sent));
  await (await server.peer()).receives("body");
  expect(server.peers[0].text).toBe(request(received));
});

test.each([
  [400, "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n"],
  [400, "Content-Length: 1\r\nContent-Length: 2\r\n\r\n"],
  [400, "Content-Length: +1\r\n\r\n"],
  [400, "Content-Length: 99999999999999999999\r\n\r\n"],
  [400, "Content-Length : 1\r\n\r\n"],
  [400, "Transfer-Encoding: chunked, gzip\r\n\r\n"],
  [400, "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n"],
  [400, "A: b\r\n folded\r\n\r\n"],
  [400, "A: b\nContent-Length: 1\r\n\r\n"],
  [400, "A: b\rc\r\n\r\n"],
  [400, "A: b\n\n"],
  [400, "Transfer-Encoding: chunked\r\n\r\n0x1\r\n"],
  [400, "Transfer-Encoding: chunked\r\n\r\n1\r\nab"],
  [431, `A: ${"a".repeat(70_000)}`],
])("a bad request gets %i and goes nowhere (%#)", async (status, rest) => {
  const agent = await startRouter(await refusingPort());
  const client = await caller(agent.port);
  client.send(`POST / HTTP/1.1\r\n${rest}`);
  expect(await client.ends()).toBe("end");
  expect([client.text.slice(0, 12), agent.dials]).toEqual([`HTTP/1.1 ${status}`, 0]);
});

test("a body that turns bad midway is cut off from the server", async () => {
  const server = await puppet();
  const client = await caller((await startRouter(server.port)).port);
  client.send(`${head("POST /", "nobody", "Transfer-Encoding: chunked")}2\r\nok\r\n`);
  await (await server.peer()).receives("ok");
  client.send("junk\r\n");
  await client.receives("400");
  await server.peers[0].ends();
  expect(server.peers[0].text).not.toContain("junk");
});

test("draining closes a connection after its next response, and closeIdle only those at rest", async () => {
  const server = await puppet();
  const { port, router } = await startRouter(server.port);
  const idle = await caller(port);
  idle.send(get("/"));
  await (await server.peer(0)).receives("GET");
  server.peers[0].send(ok("done"));
  await idle.receives("done");
  const busy = await caller(port);
  busy.send(get("/1") + get("/2"));
  await (await server.peer(1)).receives("/1");
  router.draining = true;
  expect([router.connections, router.busy]).toEqual([2, 1]);
  router.closeIdle();
  expect(await idle.ends()).toBe("end");
  server.peers[1].send(ok("1"));
  await server.peers[1].receives("/2");
  server.peers[1].send(
    "HTTP/1.1 200 OK\r\nConnection: keep-alive\r\nKeep-Alive: timeout=5\r\nContent-Length: 1\r\n\r\n2",
  );
  expect(await busy.ends()).toBe("end");
  expect(busy.text).toBe(`${ok("1")}HTTP/1.1 200 OK\r\nContent-Length: 1\r\nConnection: close\r\n\r\n2`);
});

test("closing the router resets what is in flight, on both sides", async () => {
  const server = await puppet();
  const { port, router } = await startRouter(server.port);
  const client = await caller(port);
  client.send(get("/"));
  await (await server.peer()).receives("GET");
  router.close();
  expect([await client.ends(), await server.peers[0].ends(), router.connections]).toEqual(["reset", "reset", 0]);
});
