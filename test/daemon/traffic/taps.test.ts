import fc from "fast-check";
import { expect, test } from "vitest";
import { TapFrameType, TapStreamDecoder, tapFrameHeader } from "../../../src/shared/protocol/traffic/tap-stream.ts";
import { FEATURES } from "../../../src/shared/protocol/tunnel/messages.ts";
import { forkOf, workload } from "../../cli/sandbox/files.ts";
import { sandboxShop } from "../../cli/sandbox/setup.ts";
import { relay, tunnelTo } from "../../relay/setup.ts";
import { localServer, refusingPort } from "../../support/loopback.ts";
import { until } from "../../support/until.ts";
import { runningDaemon, sampleCluster } from "../setup.ts";
import { laptopOf, server, tapRequest } from "./setup.ts";

const products = { service: "products" };

test("a tap ends with its command, with leave, and with disconnect, and each restores the Service", async () => {
  const sample = await sampleCluster();
  const laptop = await laptopOf(sample);
  const { command } = await laptop.record(products);
  expect(sample.isDiverted()).toBe(true);
  command.close();
  await until(() => !sample.isDiverted());

  await laptop.tap("mirror", { ...products, to: await refusingPort() });
  expect((await laptop.client.call("leave", products)).left).toMatchObject([{ ...products, key: "ana" }]);
  expect(sample.isDiverted()).toBe(false);

  await laptop.tap("override", { ...products, to: await refusingPort() });
  await laptop.daemon.close();
  expect(sample.isDiverted()).toBe(false);
});

test("the tap of a laptop that stays offline ends by itself", async () => {
  const sample = await sampleCluster({ timing: { graceMs: 100 } });
  const laptop = await laptopOf(sample);
  await laptop.record(products);
  laptop.link.cut();
  await until(() => !sample.isDiverted());
  laptop.link.up = true;
  await until(() => sample.isDiverted());
});

test("a tap follows the agent's successor", async () => {
  const sample = await sampleCluster();
  const recording = await (await laptopOf(sample)).record(products);
  await sample.addAgent();
  await sample.agent.stop();
  await until(async () => (await sample.answerTo("ana")) && recording.entries().length);
  expect(recording.gaps()).toMatchObject([{ reason: "disconnected" }]);
});

test("an agent without taps is reported as too old, and diverts nothing", async () => {
  const sample = await sampleCluster();
  const removed = FEATURES.splice(FEATURES.indexOf("taps"), 1);
  const running = await runningDaemon(sample).finally(() => FEATURES.push(...removed));
  await expect(running.client.call("tap", tapRequest("mirror", { ...products, to: 1 }))).rejects.toMatchObject({
    message: expect.stringContaining("too old to mirror"),
    hint: expect.stringContaining("devtunnel agent install"),
  });
  expect(sample.isDiverted()).toBe(false);
});

test("a sandbox's override falls through to its fork, and its recording follows its routes", async () => {
  const shop = await sandboxShop();
  const laptop = await laptopOf(shop, shop);
  const { routingKey } = await shop.apply("pr", { forks: [forkOf("products")] });
  const recording = await laptop.record({ service: "", sandbox: { name: "pr" } });
  await shop.apply("pr", {
    forks: [forkOf("products")],
    virtual: [{ name: "reviews", workload: workload("reviews") }],
  });
  const to = await server("http1", (request, response) =>
    response.writeHead(request.url === "/mine" ? 200 : 404).end("local"),
  );
  const override = (sandbox) => laptop.tap("override", { service: "", to, exceptStatus: [404], sandbox });
  await expect(override({ name: "pr" })).rejects.toThrow(/several ports/);
  await expect(override({ name: "pt" })).rejects.toMatchObject({ hint: 'Did you mean "pr"?' });
  const [{ workload: name }] = (await shop.client.call("list", {})).routes.filter(
    ({ service }) => service === "products",
  );
  await expect(override({ name: "pr", workload: name, port: 1 })).rejects.toMatchObject({
    hint: expect.stringContaining("8080"),
  });
  await override({ name: "pr", workload: name, port: 8080 });

  expect(await shop.chain(routingKey, "http://frontend/mine")).toEqual(["frontend", "local"]);
  expect(await shop.chain(undefined, "http://frontend/mine")).toEqual(["frontend", "products", "reviews"]);
  expect(await shop.chain(routingKey)).toEqual(["frontend", "products-fork", "reviews"]);
  expect((await recording.has(3)).map(({ service, answeredBy, sandbox }) => [service, answeredBy, sandbox])).toEqual([
    ["products", "override", "pr"],
    ["reviews", "sandbox", "pr"],
    ["products", "sandbox", "pr"],
  ]);
});

test("a token taps and sees only its own namespaces", async () => {
  const shop = await sandboxShop({}, ["shop", "bank"]);
  await shop.addWorkload({ name: "vault", namespace: "bank" });
  await shop.apply("pr", { virtual: [{ workload: workload("reviews") }] });
  await (await laptopOf(shop, shop)).tap("mirror", { ...products, to: await localServer() });
  const gateway = await relay();
  await gateway.attach(shop.firstAgent, { serves: ["shop", "bank"] });
  const { call } = await tunnelTo(gateway, gateway.issue("eve", { namespaces: "bank" }), { namespace: "bank" });
  const record = (more) => call("tap", { ...tapRequest("record", { service: "" }), id: "one", ...more });
  const vault = { namespace: "bank", service: "vault" };

  await expect(record({ services: [vault, { namespace: "shop", ...products }] })).rejects.toMatchObject({
    code: "forbidden",
  });
  await expect(record({ sandbox: { name: "pr" } })).rejects.toThrow(/no sandbox "pr"/);
  await record({ services: [vault] });
  expect((await call("list", {})).taps).toMatchObject([{ ports: [vault] }]);
});

test("a tap's events are the same however its stream is split", () => {
  const close = Buffer.from('{"type":"close","ms":1}');
  const unknown = Buffer.from('{"type":"newer"}');
  const property = fc.property(fc.array(fc.uint8Array()), fc.integer({ min: 1, max: 40 }), (bodies, size) => {
    const frames = [...bodies.map((body) => [TapFrameType.answer, body]), [9, close], [0, unknown], [0, close]];
    const bytes = Buffer.concat(
      frames.flatMap(([type, payload]) => [tapFrameHeader(type, 7, payload.length), payload]),
    );
    const reader = new TapStreamDecoder();
    const events = [];
    for (let at = 0; at < bytes.length; at += size) events.push(...reader.read(bytes.subarray(at, at + size)));
    expect(events.pop()).toEqual([7, { type: "close", ms: 1 }]);
    expect(Buffer.concat(events.map(([, event]) => event.bytes))).toEqual(Buffer.concat(bodies));
  });
  fc.assert(property, { seed: 7, numRuns: 100 });
  expect(() => [...new TapStreamDecoder().read(tapFrameHeader(0, 1, 1 << 30))]).toThrow(/bytes/);
});
