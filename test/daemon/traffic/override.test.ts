import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { buffer } from "node:stream/consumers";
import { describe, expect, test } from "vitest";
import { MAX_OVERRIDE_BODY_BYTES } from "../../../src/shared/net/http/limits.ts";
import { grpcCall, grpcChat } from "../../cluster/support/peer/grpc-client.ts";
import { serveGrpc } from "../../cluster/support/peer/grpc-server.ts";
import { localServer, refusingPort } from "../../support/loopback.ts";
import { puppet, tap } from "../../support/streams.ts";
import { until } from "../../support/until.ts";
import { interceptRequest } from "../setup.ts";
import { describing, digest, KEYED, laptopOf, PROTOCOLS, server, tappedShop } from "./setup.ts";

/** Reads the whole request, and claims those for `/mine`. */
async function selectiveHandler(request, response) {
  const body = await buffer(request).catch(() => undefined);
  if (!body) return;
  if (request.url === "/mine") response.setHeader("devtunnel-override", "true");
  response.statusCode = request.url === "/missing" ? 404 : 200;
  response.end(`local ${digest(body)}`);
}

describe.each(PROTOCOLS)("over %s", (protocol) => {
  const overridden = async (handler, more = {}) => {
    const shop = await tappedShop();
    await shop.tap("override", {
      port: protocol,
      to: handler ? await server(protocol, handler) : await refusingPort(),
      ...more,
    });
    return shop;
  };

  test("a marked response is used, and any other leaves the request and its body to the pods", async () => {
    const shop = await overridden(selectiveHandler);
    const body = randomBytes(3 << 20);
    expect((await shop.ask(protocol, { path: "/mine", body })).text).toBe(`local ${digest(body)}`);
    expect((await shop.ask(protocol, { path: "/other", body })).text).toBe(`pod ${digest(body)}`);
    expect((await shop.ask(protocol, { path: "/other" })).text).toMatch(/^pod/);
    expect((await shop.ask(protocol, { path: "/mine", headers: {} })).text).toMatch(/^pod/);
    expect((await shop.tapStatus()).tries).toEqual({ answered: 1, declined: 2, failed: 0, tooLarge: 0 });
  });

  test("with exceptStatus every response is used unless its status is listed", async () => {
    const shop = await overridden(selectiveHandler, { exceptStatus: [404] });
    expect((await shop.ask(protocol, { path: "/other" })).text).toMatch(/^local/);
    expect(await shop.ask(protocol, { path: "/missing" })).toEqual({
      status: 200,
      text: expect.stringMatching(/^pod/),
    });
  });

  test.each([
    ["nothing listens", undefined],
    ["the local server aborts", (request) => request.once("data", () => (request.stream ?? request.socket).destroy())],
  ])("the pods get the whole body when %s", async (_, handler) => {
    const shop = await overridden(handler);
    const body = randomBytes(1 << 20);
    expect((await shop.ask(protocol, { body })).text).toBe(`pod ${digest(body)}`);
    expect((await shop.tapStatus()).tries.failed).toBe(1);
  });

  test("a stream that is declined half-way goes on to the pods from its first byte", async () => {
    const shop = await overridden((request, response) => request.once("data", () => response.end("no")));
    const { outgoing, responded } = await shop.begin(protocol);
    outgoing.write("first,");
    await until(async () => (await shop.tapStatus()).tries.declined);
    outgoing.end("second");
    expect((await responded).text).toBe(`pod ${digest("first,second")}`);
  });

  test("a stream that is claimed at once may be of any size", async () => {
    const shop = await overridden(async (request, response) => {
      response.writeHead(200, { "sd-override": "true" }).write("local ");
      response.end(digest(await buffer(request)));
    });
    const body = randomBytes(MAX_OVERRIDE_BODY_BYTES + 1);
    const { outgoing, responded } = await shop.begin(protocol);
    outgoing.write(body.subarray(0, 1));
    await until(async () => (await shop.tapStatus()).tries.answered);
    outgoing.end(body.subarray(1));
    expect((await responded).text).toBe(`local ${digest(body)}`);
  });

  test("a body that is too large to buffer reaches the pods in full, and never looks complete to the local server", async () => {
    const seen = [];
    const shop = await overridden((request) => {
      seen.push("begun");
      request.on("aborted", () => seen.push("aborted")).on("error", () => {});
      request.resume();
    });
    const body = randomBytes(MAX_OVERRIDE_BODY_BYTES + (1 << 20));
    const declared = await shop.ask(protocol, { body, headers: { ...KEYED, "content-length": body.length } });
    expect([declared.text, seen]).toEqual([`pod ${digest(body)}`, []]);

    const { outgoing, responded } = await shop.begin(protocol);
    outgoing.write(body.subarray(0, 1));
    await until(() => seen.length);
    outgoing.end(body.subarray(1));
    expect((await responded).text).toBe(`pod ${digest(body)}`);
    await expect.poll(() => seen).toEqual(["begun", "aborted"]);
    expect((await shop.tapStatus()).tries.tooLarge).toBe(2);
  });

  test("a caller that waits for 100 Continue gets just one", async () => {
    const shop = await overridden(selectiveHandler);
    const { outgoing, responded } = await shop.begin(protocol, { headers: { ...KEYED, expect: "100-continue" } });
    let continues = 0;
    await once(
      outgoing.on("continue", () => continues++),
      "continue",
    );
    outgoing.end("body");
    expect([(await responded).text, continues]).toEqual([`pod ${digest("body")}`, 1]);
  });

  test("a request that is waiting for a laptop goes to the pods when that is lost, and the override returns", async () => {
    let waiting = 0;
    const shop = await overridden((request, response) =>
      request.url === "/mine" ? selectiveHandler(request, response) : waiting++,
    );
    const responded = shop.ask(protocol, { body: "kept" });
    await until(() => waiting);
    shop.link.cut();
    expect((await responded).text).toBe(`pod ${digest("kept")}`);
    shop.link.up = true;
    await until(async () => (await shop.ask(protocol, { path: "/mine" })).text.startsWith("local"));
  });
});

test("pipelined requests keep their order, whoever responds", async () => {
  const shop = await tappedShop();
  await shop.tap("override", { port: "http1", to: await server("http1", selectiveHandler) });
  const caller = tap(await shop.connect("http1"));
  const request = (path, body) =>
    `POST ${path} HTTP/1.1\r\nHost: app\r\nx-devtunnel-key: ana\r\nContent-Length: 1\r\n\r\n${body}`;
  caller.send(request("/other", "a") + request("/mine", "b") + request("/other", "c") + request("/mine", "d"));
  await caller.receives(digest("d"));
  expect(caller.text.match(/(?:pod|local) [\da-f]{64}/g)).toEqual(
    ["pod", "local", "pod", "local"].map((who, index) => `${who} ${digest("abcd"[index])}`),
  );
});

test("a local server that has responded in full is not reset", async () => {
  const shop = await tappedShop();
  const local = await puppet();
  await shop.tap("override", { port: "http1", to: local.port });
  const responded = shop.ask("http1");
  const peer = await until(() => local.peers.find(({ text }) => text.includes("\r\n\r\n")));
  peer.send("HTTP/1.1 404 Not Found\r\nContent-Length: 2\r\n\r\nno");
  expect([(await responded).status, await peer.ends()]).toEqual([200, "end"]);
});

test("gRPC: a listed code falls through, and a two-way stream goes where its first response says", async () => {
  const shop = await tappedShop();
  const [target, to] = [await shop.grpcTarget(), await serveGrpc("local", "127.0.0.1:0")];
  await shop.tap("override", { port: "grpc", to, exceptStatus: [5] });
  expect(await grpcChat(target, KEYED, ["a", "b"])).toMatchObject({ responses: ["local a", "local b"], code: 0 });
  expect(await grpcCall(target, KEYED, "fail")).toMatchObject({ code: 5, trailer: "pod" });
  await shop.tap("override", { port: "grpc", to });
  expect(await grpcChat(target, KEYED, ["a", "b"])).toMatchObject({ responses: ["pod a", "pod b"], trailer: "pod" });
  expect((await shop.status()).taps).toHaveLength(1);
});

test("it falls through to its owner's intercept, and takes nothing from a teammate's", async () => {
  const shop = await tappedShop();
  const bob = await laptopOf(shop);
  const intercept = async (laptop, key) =>
    laptop.client.call("intercept", interceptRequest(await localServer(key), { key }));
  await Promise.all([intercept(shop, "ana"), intercept(bob, "bob")]);
  const to = await server("http1", selectiveHandler);
  await shop.tap("override", { service: "products", to, rule: { all: true } });
  const responseText = async (path, key) =>
    (await shop.fetch(`http://products${path}`, { "x-devtunnel-key": key })).text;
  expect(await responseText("/other", "ana")).toBe("ana");
  expect(await responseText("/mine", "bob")).toBe("bob");
  expect(await responseText("/mine", "nobody")).toMatch(/^local/);

  const rival = { service: "products", to: await server("http1", describing("bob")) };
  await expect(bob.tap("override", { ...rival, rule: { key: "bob", all: true } })).rejects.toThrow(/holds --all/);
  await expect(bob.tap("override", rival)).rejects.toThrow(/holds the key "ana"/);
});
