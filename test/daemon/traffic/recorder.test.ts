import { randomBytes } from "node:crypto";
import { appendFileSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import * as v from "valibot";
import { describe, expect, test } from "vitest";
import { maskingRule, RecordingEntry } from "../../../src/shared/protocol/traffic/recording/format.ts";
import { grpcCall, grpcChat } from "../../cluster/support/peer/grpc-client.ts";
import { localServer, refusingPort } from "../../support/loopback.ts";
import { needs } from "../../support/platform.ts";
import { tap } from "../../support/streams.ts";
import { until } from "../../support/until.ts";
import { interceptRequest } from "../setup.ts";
import { digest, KEYED, laptopOf, PROTOCOLS, tappedShop } from "./setup.ts";

describe.each(PROTOCOLS)("over %s", (protocol) => {
  test("binary bodies are recorded as they were, with their metadata", async () => {
    const shop = await tappedShop();
    const [sent, responseBody] = [randomBytes(1 << 20), randomBytes(2 << 20)];
    shop.pods.handler = (request, response) =>
      request
        .resume()
        .on(
          "end",
          () => response.writeHead(201, { trailer: "sum" }).addTrailers({ sum: "42" }) ?? response.end(responseBody),
        );
    const recording = await shop.record();
    await shop.ask(protocol, { path: "/unkeyed", headers: {} });
    await shop.ask(protocol, { path: "/cart?id=1", body: sent });
    await recording.stop();

    const [entry, ...others] = recording.entries().map((line) => v.parse(RecordingEntry, line));
    expect(others).toEqual([]);
    expect(entry).toMatchObject({
      service: "app",
      method: "POST",
      url: expect.stringMatching(/^http:\/\/app(:80)?\/cart\?id=1$/),
      key: "ana",
      status: 201,
    });
    expect(entry).toMatchObject({ answeredBy: "pods", response: { chunked: true, trailers: [["sum", "42"]] } });
    expect([entry.request.cut, entry.response.cut]).toEqual([undefined, undefined]);
    expect(JSON.parse(recording.file(entry, "meta.json"))).toEqual(entry);
    expect(digest(recording.body(entry, "request"))).toBe(digest(sent));
    expect(digest(recording.body(entry, "response"))).toBe(digest(responseBody));
  });

  test("when the laptop falls behind, the copy is truncated and the caller is not affected", async () => {
    const shop = await tappedShop();
    const recording = await shop.record();
    const body = randomBytes(30 << 20);
    const resume = shop.stall();
    expect((await shop.ask(protocol, { body })).text).toBe(`pod ${digest(body)}`);
    await shop.ask(protocol, { body: "small" });
    resume();
    const [large, small] = await recording.has(2);
    expect([large.request.cut, small.request.cut]).toEqual(["backlog", undefined]);
    expect(digest(recording.body(large, "request"))).toBe(digest(body.subarray(0, large.request.bodyBytes)));
  });

  test("a request that is aborted, and one that is open at the end, are marked", async () => {
    const shop = await tappedShop();
    let begun = 0;
    shop.pods.handler = (request, response) =>
      request.on("error", () => {}).once("data", () => response.write(`${++begun}`));
    const recording = await shop.record();
    const [broken, open] = [await shop.begin(protocol), await shop.begin(protocol)];
    broken.outgoing.write("half");
    open.outgoing.write("more to come");
    await until(() => begun === 2);
    broken.cancel();
    await recording.has(1);
    await recording.stop();
    expect(recording.entries().map((entry) => [entry.request.cut, String(recording.body(entry, "request"))])).toEqual([
      ["aborted", "half"],
      ["stopped", "more to come"],
    ]);
  });
});

test("HTTP/1 is written as it was sent, but for credentials, in files that only the user can read", async () => {
  needs("modes");
  const shop = await tappedShop();
  shop.pods.handler = (_, response) => {
    response.sendDate = false;
    response.writeHead(200, "Fine", { "Set-Cookie": "id=s3cret", "Content-Length": 2, Connection: "close" }).end("ok");
  };
  const recording = await shop.record({ rule: { all: true }, settings: { mask: ["X-Own"] } });
  const head = (secret) =>
    `PUT /a HTTP/1.1\r\nHost: app\r\nAuthorization: ${secret}\r\nx-own: ${secret}\r\nX-Twice: 1\r\nX-Twice: \xe9\r\nContent-Length: 2\r\n\r\nhi`;
  tap(await shop.connect("http1")).send(head("s3cret"));
  const [entry] = await recording.has(1);
  expect(recording.file(entry, "request")).toBe(head("[masked]"));
  expect(recording.file(entry, "response")).toBe(
    "HTTP/1.1 200 Fine\r\nSet-Cookie: [masked]\r\nContent-Length: 2\r\nConnection: close\r\n\r\nok",
  );
  expect([entry.request.masked, entry.response.masked]).toEqual([["authorization", "x-own"], ["set-cookie"]]);
  const paths = ["", ...readdirSync(recording.folder, { recursive: true })];
  expect(paths.map((path) => statSync(join(recording.folder, path)).mode & 0o077)).toEqual([0, 0, 0, 0, 0, 0]);
});

test("what counts as a credential", () => {
  const credentials = [
    "cookie",
    "proxy-authorization",
    "x-api-key",
    "apikey",
    "x-auth",
    "x-amz-security-token",
    "x-csrf",
    "dd-application-key",
    "x-parse-master-key",
  ];
  const others = [
    "x-devtunnel-key",
    "www-authenticate",
    "access-control-allow-credentials",
    "author",
    "idempotency-key",
  ];
  expect([...credentials, ...others].filter(maskingRule(false, []))).toEqual(credentials);
  expect(credentials.filter(maskingRule(true, ["Cookie"]))).toEqual(["cookie"]);
});

test("a response that ends with its connection is whole, and HEAD has no body", async () => {
  const shop = await tappedShop();
  shop.pods.handler = (request, response) =>
    request.method === "HEAD"
      ? response.writeHead(200, { "content-length": 9 }).end()
      : request.socket.end("HTTP/1.0 200 OK\r\n\r\nto the end");
  const recording = await shop.record();
  await shop.ask("http1", { method: "HEAD" });
  await shop.ask("http1");
  const entries = await recording.has(2);
  expect(entries.map((entry) => [entry.response.cut, String(recording.body(entry, "response"))])).toEqual([
    [undefined, ""],
    [undefined, "to the end"],
  ]);
});

test("gRPC streams and errors are recorded with their status", async () => {
  const shop = await tappedShop();
  const [recording, target] = [await shop.record(), await shop.grpcTarget()];
  expect(await grpcChat(target, KEYED, ["a", "b"])).toMatchObject({ responses: ["pod a", "pod b"], code: 0 });
  await grpcCall(target, KEYED, "fail");
  const [chat, failed] = await recording.has(2);
  expect([chat, failed]).toMatchObject([0, 5].map((grpcStatus) => ({ protocol: "HTTP/2", grpc: true, grpcStatus })));
  expect(String(recording.body(chat, "response"))).toBe("\0\0\0\0\x05pod a\0\0\0\0\x05pod b");
  expect(recording.file(chat, "request")).toMatch(/^POST \/peer.Peer\/Chat HTTP\/2.0\r\nhost: /);
  expect([chat.request.cut, chat.response.cut, failed.response.cut]).toEqual([undefined, undefined, undefined]);
});

test("a recording includes requests whoever responds to them, and teammates can list it", async () => {
  const shop = await tappedShop();
  const bob = await laptopOf(shop);
  await bob.client.call("intercept", interceptRequest(await localServer(), { key: "bob" }));
  await bob.client.call("intercept", interceptRequest(await refusingPort(), { key: "down" }));
  const recording = await shop.record({ service: "products", rule: { all: true } });
  for (const key of ["bob", "down", "nobody"]) await shop.answerTo(key);
  expect((await recording.has(3)).map(({ key, answeredBy, status }) => [key, answeredBy, status])).toEqual([
    ["bob", "intercept", 200],
    ["down", "devtunnel", 502],
    ["nobody", "pods", 200],
  ]);
  expect((await bob.client.call("list", {})).taps).toMatchObject([
    { kind: "record", mine: false, rule: { all: true } },
  ]);
});

test("requests that find the backlog full are counted, and so is a lost tunnel", async () => {
  const shop = await tappedShop();
  const recording = await shop.record();
  const body = randomBytes(250 << 10);
  const resume = shop.stall();
  for (let sent = 0; sent < 80; sent++) await shop.ask("http1", { body });
  resume();
  const dropped = () => recording.gaps().reduce((sum, gap) => sum + (gap.dropped ?? 0), 0);
  await until(() => recording.entries().length + dropped() === 80);
  expect(dropped()).toBeGreaterThan(0);

  shop.link.cut();
  shop.link.up = true;
  await until(() => recording.gaps().at(-1).reason === "disconnected");
  await until(async () => (await shop.tapStatus()).state === "active");
  await shop.ask("http1", { path: "/again" });
  await until(() => recording.entries().at(-1).url === "http://app/again");
});

test("a recording that ends before its backlog has arrived says so", async () => {
  const shop = await tappedShop();
  const recording = await shop.record();
  await shop.ask("http1");
  await recording.has(1);
  const resume = shop.stall();
  await shop.ask("http1");
  await recording.stop();
  resume();
  expect([recording.entries().length, recording.gaps().length > 0]).toEqual([1, true]);
});

test("a recording is appended to after a half line, and --clean removes nothing but the recording", async () => {
  const shop = await tappedShop();
  const recordOne = async (options) => {
    const recording = await shop.record(options);
    await shop.ask("http1");
    await recording.stop();
    return recording;
  };
  const { folder } = await recordOne({});
  appendFileSync(join(folder, "meta.jsons"), '{"version":1,"id');
  writeFileSync(join(folder, "notes.txt"), "mine");
  expect((await recordOne({ folder })).entries()).toHaveLength(2);

  const clean = { folder, settings: { clean: true } };
  await expect(shop.record({ ...clean, service: "ap" })).rejects.toThrow(/no Service "ap"/);
  expect(readdirSync(folder)).toHaveLength(4);
  expect((await recordOne(clean)).entries()).toHaveLength(1);
  expect([readdirSync(folder).length, readFileSync(join(folder, "notes.txt"), "utf8")]).toEqual([3, "mine"]);
});

test("a last line that lacks only its line feed is kept, as a reader keeps it", async () => {
  const shop = await tappedShop();
  const first = await shop.record();
  await shop.ask("http1");
  await first.stop();
  const index = join(first.folder, "meta.jsons");
  writeFileSync(index, readFileSync(index, "utf8").trimEnd());
  const second = await shop.record({ folder: first.folder });
  await shop.ask("http1");
  await second.stop();
  expect(second.entries()).toHaveLength(2);
});

test("a folder that can no longer be written ends the recording with the reason", async () => {
  needs("replacing open files");
  const shop = await tappedShop();
  const { folder, command, tap: placed } = await shop.record();
  rmSync(folder, { recursive: true });
  expect((await shop.ask("http1")).status).toBe(200);
  expect((await command.call("tapNews", { id: placed.id })).ended.why).toMatch(/^Cannot write to .*ENOENT/);
  await until(() => !shop.isDiverted("app"));
});
