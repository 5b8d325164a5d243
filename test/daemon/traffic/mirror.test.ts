import { randomBytes } from "node:crypto";
import { describe, expect, test } from "vitest";
import { MAX_OPEN_COPIES } from "../../../src/daemon/traffic/mirror.ts";
import { grpcChat } from "../../cluster/support/peer/grpc-client.ts";
import { refusingPort, tcpServer } from "../../support/loopback.ts";
import { until } from "../../support/until.ts";
import { digest, KEYED, laptopOf, PROTOCOLS, server, tappedShop } from "./setup.ts";

/** Collects each request, and whether it arrived complete. */
function collector() {
  const copies = [];
  const handler = (request, response) => {
    const chunks = [];
    const copy = { method: request.method, url: request.url, headers: request.headers, chunks, state: "open" };
    copies.push(copy);
    request.on("data", (chunk) => chunks.push(chunk)).on("error", () => {});
    request.on("aborted", () => (copy.state = "aborted"));
    request.on("end", () => {
      if (copy.state === "open") Object.assign(copy, { state: "whole", digest: digest(Buffer.concat(chunks)) });
      response.end("ignored");
    });
  };
  return { copies, handler };
}

describe.each(PROTOCOLS)("over %s", (protocol) => {
  test("the pods respond, and the local server gets a full copy of the key's requests only", async () => {
    const [shop, { copies, handler }] = [await tappedShop(), collector()];
    await shop.tap("mirror", { port: protocol, to: await server(protocol, handler) });
    const body = randomBytes(2 << 20);
    await shop.ask(protocol, { path: "/unkeyed", headers: {} });
    const { outgoing, responded } = await shop.begin(protocol, { path: "/cart?id=1" });
    outgoing.write(body);
    outgoing.end();
    expect((await responded).text).toBe(`pod ${digest(body)}`);
    const headers = { ...KEYED, "devtunnel-mirror": "true" };
    await expect
      .poll(() => copies)
      .toMatchObject([{ method: "POST", url: "/cart?id=1", headers, state: "whole", digest: digest(body) }]);
    expect(await shop.tapStatus()).toMatchObject({ kind: "mirror", state: "active", matched: 1, dropped: 0 });
  });

  test("a request that its caller aborts is aborted for the local server too", async () => {
    const [shop, { copies, handler }] = [await tappedShop(), collector()];
    await shop.tap("mirror", { port: protocol, to: await server(protocol, handler) });
    const { outgoing, cancel } = await shop.begin(protocol);
    outgoing.write("half");
    await until(() => copies[0]?.chunks.length);
    cancel();
    await expect.poll(() => copies[0].state).toBe("aborted");
    await expect.poll(async () => (await shop.tapStatus()).dropped).toBe(1);
  });

  test("a copy that the agent has to truncate is aborted, while the real request passes in full", async () => {
    const [shop, { copies, handler }] = [await tappedShop(), collector()];
    await shop.tap("mirror", { port: protocol, to: await server(protocol, handler) });
    const body = randomBytes(40 << 20);
    const { outgoing, responded } = await shop.begin(protocol);
    outgoing.write(body.subarray(0, 1));
    await until(() => copies[0]?.chunks.length);
    const resume = shop.stall();
    outgoing.end(body.subarray(1));
    expect((await responded).text).toBe(`pod ${digest(body)}`);
    resume();
    await expect.poll(() => copies[0].state).toBe("aborted");
    expect((await shop.tapStatus()).dropped).toBe(1);
  });
});

test("a gRPC stream is copied message by message", async () => {
  const [shop, { copies, handler }] = [await tappedShop(), collector()];
  await shop.tap("mirror", { port: "grpc", to: await server("http2", handler) });
  expect((await grpcChat(await shop.grpcTarget(), KEYED, ["a", "b"])).responses).toEqual(["pod a", "pod b"]);
  await expect
    .poll(() => copies)
    .toMatchObject([{ url: "/peer.Peer/Chat", digest: digest("\0\0\0\0\x01a\0\0\0\0\x01b") }]);
});

test("copies for a server that never responds are dropped past a limit, and counted", async () => {
  const shop = await tappedShop();
  await shop.tap("mirror", { port: "http1", to: await tcpServer(() => {}), rule: { all: true } });
  for (let sent = 0; sent < MAX_OPEN_COPIES + 5; sent++) expect((await shop.fetch("http://app/")).status).toBe(200);
  await expect
    .poll(shop.tapStatus)
    .toMatchObject({ dropped: 5, lastDrop: expect.stringContaining("without a response") });
});

test("copies are counted as dropped while nothing listens, and while the laptop is offline", async () => {
  const shop = await tappedShop();
  const bob = await laptopOf(shop);
  await shop.tap("mirror", { port: "http1", to: await refusingPort() });
  await shop.ask("http1");
  await expect.poll(shop.tapStatus).toMatchObject({ listening: false, dropped: 1 });
  shop.link.cut();
  await until(async () => (await bob.client.call("list", {})).taps[0].state === "offline");
  expect((await shop.ask("http1")).status).toBe(200);
  shop.link.up = true;
  await expect.poll(shop.tapStatus).toMatchObject({ state: "active", matched: 2, dropped: 2 });
});
