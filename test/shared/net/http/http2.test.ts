import { once } from "node:events";
import { createServer as createHttp1Server } from "node:http";
import { connect, constants, createServer } from "node:http2";
import { describe, expect, onTestFinished, test } from "vitest";
import { CAN_LIFT_CANCEL_LIMIT } from "../../../../src/shared/net/http/limits.ts";
import { dial, listen, refusingPort, tcpServer } from "../../../support/loopback.ts";
import { caller, flood } from "../../../support/streams.ts";
import { until } from "../../../support/until.ts";
import { KEYS, laptop, startRouter, startRouterFor } from "./setup.ts";

const { NGHTTP2_CANCEL, NGHTTP2_ENHANCE_YOUR_CALM, NGHTTP2_INTERNAL_ERROR, NGHTTP2_REFUSED_STREAM } = constants;

const serve = (onStream) =>
  listen(
    createServer().on("stream", (stream, ...rest) =>
      onStream(
        stream.on("error", () => {}),
        ...rest,
      ),
    ),
  );
const named = (name) =>
  serve((stream, headers) => {
    stream.respond();
    stream.end(`${name} ${headers[":path"]}`);
  });
const echo = () =>
  serve((stream) => {
    stream.respond();
    stream.pipe(stream);
  });
const closed = (stream) => until(() => stream.destroyed).then(() => stream.rstCode);

function open(port, options = {}) {
  const session = connect(`http://127.0.0.1:${port}`, options).on("error", () => {});
  onTestFinished(() => session.destroy());
  return session;
}

async function ask(session, key, path = "/") {
  const stream = session.request({ ":path": path, "x-devtunnel-key": key });
  const [headers] = await once(stream, "response");
  return `${headers[":status"]} ${(await stream.toArray()).join("")}`;
}

describe.each(KEYS)("with the key of %s", (key) => {
  async function begin(headers = {}, options = {}) {
    const arrived = [];
    const agent = await startRouterFor(
      key,
      await serve((stream, _headers, _flags, raw) => arrived.push({ stream, raw })),
    );
    const session = open(agent.port);
    const call = (more = {}) =>
      session.request({ ":method": "POST", "x-devtunnel-key": key, ...more }, options).on("error", () => {});
    const client = call(headers);
    const { stream: server, raw } = await until(() => arrived[0], { interval: 2 });
    return { agent, session, call, arrived, client, server, raw };
  }

  test("repeated headers, interim responses and trailers pass, both ways", async () => {
    const sent = { ":authority": "shop", "x-a": ["1", "2"], baggage: "a=1" };
    const { client, server, raw } = await begin(sent, { waitForTrailers: true });
    const baggage = key === "ana" ? "a=1,devtunnel-key=ana" : "a=1";
    expect(raw.join(" ")).toMatch(new RegExp(`:authority shop .*x-a 1 x-a 2 baggage ${baggage}$`));
    server.additionalHeaders({ ":status": 103, link: "</a>" });
    expect((await once(client, "headers"))[0].link).toBe("</a>");
    client.on("wantTrailers", () => client.sendTrailers({ sum: "1" })).end("up");
    expect((await once(server.resume(), "trailers"))[0].sum).toBe("1");
    server.respond({ "x-b": ["1", "2"] }, { waitForTrailers: true, sendDate: false });
    server.on("wantTrailers", () => server.sendTrailers({ sum: ["2", "3"] })).end("down");
    const [response, trailers] = await Promise.all([once(client, "response"), once(client.resume(), "trailers")]);
    expect([response[2], trailers[2]]).toEqual([
      [":status", "200", "x-b", "1", "x-b", "2"],
      ["sum", "2", "sum", "3"],
    ]);
  });

  test.each([
    ["HEAD", 200],
    ["GET", 204],
    ["GET", 304],
  ])("%s with status %i has no body", async (method, status) => {
    const { agent, client, server } = await begin({ ":method": method });
    server.respond({ ":status": status, etag: "1" });
    expect((await once(client, "response"))[0]).toMatchObject({ ":status": status, etag: "1" });
    expect(await closed(client.resume())).toBe(0);
    await until(() => agent.router.busy === 0);
  });

  test("a server's reset keeps its code, and ends one stream", async () => {
    const { call, arrived, client, server } = await begin();
    const other = call().end();
    server.close(NGHTTP2_ENHANCE_YOUR_CALM);
    expect(await closed(client)).toBe(NGHTTP2_ENHANCE_YOUR_CALM);
    (await until(() => arrived[1])).stream.end("whole");
    expect(String(await other.toArray())).toBe("whole");
  });

  test("a response that loses its connection never looks whole", async () => {
    const { client, server } = await begin({ ":method": "GET" });
    server.write("part");
    await once(client, "data");
    server.session.destroy();
    expect(await closed(client)).toBe(NGHTTP2_INTERNAL_ERROR);
  });

  test("a download that is not read holds the server back, stalls nobody else, and is cancelled", async () => {
    const { call, arrived, client, server } = await begin({ ":method": "GET" });
    expect(await flood(server).stalled()).toBeLessThan(4e6);
    const other = call().end();
    (await until(() => arrived[1])).stream.end("prompt");
    expect(String(await other.toArray())).toBe("prompt");
    client.close(NGHTTP2_CANCEL);
    expect(await closed(server)).toBe(NGHTTP2_CANCEL);
  });

  test("an upload that is not read holds the caller back, and is cancelled when the caller dies", async () => {
    const { agent, session, client, server } = await begin();
    expect(await flood(client).stalled()).toBeLessThan(4e6);
    session.destroy();
    expect(await closed(server)).toBe(NGHTTP2_CANCEL);
    await until(() => agent.router.connections === 0);
  });

  test("an upload that is dropped without an error code is a cancel, not an end", async () => {
    const { agent, client, server } = await begin();
    client.write("part");
    await once(server, "data");
    client.destroy();
    expect(await closed(server)).toBe(NGHTTP2_CANCEL);
    await until(() => agent.router.busy === 0);
  });

  test("an early response arrives whole, and stops the upload", async () => {
    const { agent, client, server } = await begin();
    flood(client);
    server.respond({ ":status": 413 });
    server.end("too large");
    let text = "";
    client.on("data", (chunk) => (text += chunk));
    await until(() => client.closed && agent.router.busy === 0);
    expect([text, client.rstCode]).toEqual(["too large", 0]);
  });

  test("a slow caller gets all of a response whose server has since left", async () => {
    const { client, server } = await begin({ ":method": "GET" });
    const { session } = server;
    server.end(Buffer.alloc(600_000));
    session.close();
    await until(() => session.destroyed);
    expect(Buffer.concat(await client.toArray()).length).toBe(600_000);
  });

  test("a server's GOAWAY lets its streams finish, and later ones take a new connection", async () => {
    const { session, call, arrived, client, server } = await begin();
    const leaving = server.session;
    await new Promise((resolve) => leaving.ping(resolve));
    leaving.close();
    const next = call({ ":method": "GET" });
    (await until(() => arrived[1])).stream.end("new");
    server.end("old");
    client.end();
    expect([String(await client.toArray()), String(await next.toArray()), session.closed]).toEqual([
      "old",
      "new",
      false,
    ]);
  });

  test("a refused stream is sent again if it has no body, and else left to the caller", async () => {
    const { call, arrived, client, server } = await begin();
    server.close(NGHTTP2_REFUSED_STREAM);
    expect(await closed(client)).toBe(NGHTTP2_REFUSED_STREAM);
    const bodiless = call({ ":method": "GET" });
    (await until(() => arrived[1])).stream.close(NGHTTP2_REFUSED_STREAM);
    (await until(() => arrived[2])).stream.end("second try");
    expect(String(await bodiless.toArray())).toBe("second try");
  });
});

test("mixed keys on one connection each reach their own server, also after a laptop vanishes", async () => {
  const [ana, bob] = [await laptop("ana", await named("ana")), await laptop("bob", await named("bob"))];
  const agent = await startRouter(await named("pod"), [ana, bob]);
  const session = open(agent.port);
  const keys = Array.from({ length: 300 }, (_, index) => ["ana", "pod", "bob"][index % 3]);
  const responses = await Promise.all(keys.map((key, index) => ask(session, key, `/${index}`)));
  expect(responses).toEqual(keys.map((key, index) => `200 ${key} /${index}`));
  expect([ana.matches, ana.streams(), agent.dials, agent.seen]).toEqual([100, 1, 1, 300]);
  ana.vanish();
  expect(await ask(session, "ana")).toBe("200 pod /");
  session.close();
  await until(() => agent.router.connections + bob.streams() === 0);
});

test("a local server that is down, or speaks only HTTP/1.1, gives a 502 that says so", async () => {
  const ana = await laptop("ana", await refusingPort());
  const session = open((await startRouter(await named("pod"), [ana])).port);
  expect(await ask(session, "ana")).toBe(`502 Nothing listens on localhost:${ana.port}.\n`);
  ana.port = await listen(createHttp1Server());
  expect(await ask(session, "ana")).toMatch(/^502 .*"ana".*only HTTP\/1\.1/);
  ana.port = await tcpServer((socket) => socket.resume().write("HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n"));
  expect(await ask(session, "ana")).toMatch(/^502 .*only HTTP\/1\.1/);
  ana.port = await named("ana");
  expect([await ask(session, "ana"), await ask(session, "nobody")]).toEqual(["200 ana /", "200 pod /"]);
});

test("draining serves a stream that was on its way when the GOAWAY was sent", async () => {
  const { port, router } = await startRouter(await named("pod"));
  const link = [];
  const session = open(await tcpServer((socket) => link.push(socket)));
  const [toCaller, toRouter] = [await until(() => link[0]), await dial(port)];
  toCaller.pipe(toRouter).pipe(toCaller);
  await ask(session, "nobody");
  const goaway = Buffer.from("0000080700", "hex");
  const crossing = new Promise((resolve) => {
    toRouter.unpipe(toCaller).resume();
    toRouter.on("data", async function hold(chunk) {
      if (!chunk.includes(goaway)) return toCaller.write(chunk);
      toRouter.off("data", hold).pause().unshift(chunk);
      resolve(ask(session, "nobody", "/crossing"));
      await once(toCaller, "data");
      toRouter.pipe(toCaller);
    });
  });
  router.draining = true;
  expect(await crossing).toBe("200 pod /crossing");
  await until(() => session.destroyed && router.connections === 0);
});

test("more streams than a server takes on one connection spread over several, which are kept", async () => {
  const held = [];
  const pod = createServer({ settings: { maxConcurrentStreams: 2 } }).on("stream", (stream) => {
    stream.respond();
    if (held.push(stream) === 5) for (const each of held.splice(0)) each.end("ok");
  });
  const agent = await startRouter(await listen(pod));
  const session = open(agent.port);
  for (let round = 0; round < 3; round++) {
    expect(await Promise.all(Array.from({ length: 5 }, () => ask(session, "nobody")))).toEqual(Array(5).fill("200 ok"));
  }
  expect(agent.dials).toBe(3);
});

test("closeIdle spares a connection with an open stream", async () => {
  const { port, router } = await startRouter(await echo());
  const [idle, busy] = [open(port), open(port)];
  await ask(idle, "nobody");
  const stream = busy.request({ ":method": "POST" });
  await until(() => router.busy === 1);
  router.closeIdle();
  await until(() => router.connections === 1);
  expect(String(await stream.end("still here").toArray())).toBe("still here");
});

test("a burst of 5,000 cancels never ends another stream of its connection", async () => {
  const { port } = await startRouter(await echo());
  const session = open(port);
  const survivor = session.request({ ":method": "POST" });
  survivor.write("before");
  await once(survivor, "readable");
  for (let batch = 0; batch < 5 && !session.closed; batch++) {
    const streams = Array.from({ length: 1000 }, () => session.request({ ":method": "POST" }).on("error", () => {}));
    await new Promise((resolve) => session.ping(resolve));
    for (const stream of streams) stream.close(NGHTTP2_CANCEL);
    await until(() => streams.every((stream) => stream.resume().destroyed));
  }
  expect((await survivor.end(" after").toArray()).join("")).toBe("before after");
  expect(session.closed).toBe(!CAN_LIFT_CANCEL_LIMIT);
});

test.each([
  ["too large", { big: "a".repeat(40_000), bigger: "a".repeat(40_000) }],
  ["too many", { a: Array(2001).fill("1") }],
])("headers that are %s end one stream, and go nowhere", async (_what, headers) => {
  const agent = await startRouter(await named("pod"));
  const session = open(agent.port, { maxSendHeaderBlockLength: 1e6 });
  await ask(session, "nobody");
  expect(await closed(session.request(headers).on("error", () => {}))).toBe(NGHTTP2_ENHANCE_YOUR_CALM);
  expect([await ask(session, "nobody"), agent.seen]).toEqual(["200 pod /", 2]);
});

describe("raw frames", () => {
  const frame = (type, flags, id, hex = "") => {
    const header = Buffer.from([0, 0, hex.length / 2, type, flags, 0, 0, 0, id]);
    return Buffer.concat([header, Buffer.from(hex, "hex")]).toString("latin1");
  };
  const start = `PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n${frame(4, 0, 0)}`;
  const post = (id) => frame(1, 4, id, "838684410178") + frame(0, 0, id, "6162");

  test.each([
    ["its end", frame(0, 1, 3, "6364"), ["abcd"]],
    ["its trailers", frame(1, 5, 3, "0001740176"), ["ab", "t: v"]],
    ["a reset", frame(3, 0, 3, "00000000"), []],
  ])("a body and %s, all in the head's packet, arrive as they were sent", async (_what, frames, expected) => {
    const whole = [];
    const port = await serve((stream, headers) => {
      const seen = [""];
      stream.on("data", (chunk) => (seen[0] += chunk)).on("trailers", ({ t }) => seen.push(`t: ${t}`));
      stream.on("end", () => {
        if (stream.rstCode) return;
        if (headers[":method"] === "POST") whole.push(...seen);
        stream.respond({}, { endStream: true });
      });
    });
    const agent = await startRouter(port);
    const [session, client] = [open(agent.port), await caller(agent.port)];
    // The first request opens the connection to the pod, so that the second need not wait for one.
    client.socket.write(start + frame(1, 5, 1, "828684410178"), "latin1");
    await ask(session, "nobody");
    await until(() => agent.router.busy === 0);
    client.socket.write(post(3) + frames, "latin1");
    await ask(session, "nobody");
    await until(() => agent.router.busy === 0);
    expect(whole).toEqual(expected);
  });

  test.each([
    ["junk", "\xff".repeat(100)],
    ["GOAWAY", frame(7, 0, 0, "0000000000000000")],
    ["GOAWAY with an error", frame(7, 0, 0, "0000000000000002")],
    ["a stray ping reply", frame(6, 1, 0, "0000000000000000")],
    ["a request, then GOAWAY", post(1) + frame(7, 0, 0, "0000000000000000")],
    ["a request, then a window that overflows", post(1) + frame(8, 0, 0, "7fffffff")],
  ])("%s, and a request in the same packet, end their connection and no other", async (_what, frames) => {
    const agent = await startRouter(await named("pod"));
    const [session, bad] = [open(agent.port), await caller(agent.port)];
    await ask(session, "nobody");
    bad.socket.end(start + frames + post(3), "latin1");
    await bad.ends();
    await until(() => agent.router.connections === 1 && agent.router.busy === 0);
    expect(await ask(session, "nobody")).toBe("200 pod /");
  });
});
