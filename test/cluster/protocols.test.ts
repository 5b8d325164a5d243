import { afterAll, beforeAll, describe, expect, test } from "vitest";
import type { Developer } from "./support/developer.ts";
import { expectRefusal, keyed, podOf, STRATEGIES } from "./support/expectations.ts";
import { Namespace } from "./support/namespace.ts";
import type { Peer } from "./support/peer.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment, PORT } from "./support/workloads.ts";

const namespace = new Namespace("protocols", "privileged");
const KEY = "ana";
/** Its name says HTTP, but it leads to the lines server. */
const MISNAMED = { ...PORT.lines, name: "http-misnamed", port: 7002 };
let caller: Peer;
let ana: Developer;
let local: Awaited<ReturnType<Developer["serve"]>>;
let pod: string;

const httpResponder = async (headers = {}) => (await caller.request("http://shop/", { headers })).by;
const grpcResponder = async (headers = {}) => (await caller.grpcCall("shop:9090", headers, "hi")).trailer;

beforeAll(async () => {
  await namespace.create(deployment("shop", { ports: [PORT.http, PORT.grpc, PORT.lines, PORT.udp, MISNAMED] }));
  [caller, ana] = await Promise.all([namespace.caller(), namespace.developer("ana")]);
  [local] = await Promise.all([ana.serve(), ana.connect()]);
  pod = await httpResponder();
  expect(pod).toEqual(podOf("shop"));
});
afterAll(() => namespace.close());

describe.each(STRATEGIES)("via $via", ({ via, flags: viaFlags }) => {
  async function intercept(...flags: string[]) {
    expect((await ana.json("intercept", "shop", "--key", KEY, ...viaFlags, ...flags)).via).toBe(via);
  }
  afterAll(() => ana.run("leave"));

  describe("a Service with several ports", () => {
    test("needs --port, and the refusal lists them", async () => {
      expectRefusal(await ana.attempt("intercept", "shop", "--to", local.http), 1, "--port", "80", "9090");
    });

    test("with only the gRPC port intercepted, HTTP stays on the pods whatever its key", async () => {
      await intercept("--port", "grpc", "--to", local.grpc);
      expect([await grpcResponder(keyed(KEY)), await grpcResponder()]).toEqual(["ana", pod]);
      expect([await httpResponder(keyed(KEY)), await httpResponder()]).toEqual([pod, pod]);
    });

    test("TCP and UDP ports without a route pass through to the pods", async () => {
      const { id, greeting } = await caller.openLines("shop:7000");
      expect([greeting, await caller.say(id, "hi")]).toEqual([`${pod} ready`, `${pod} hi`]);
      expect(await caller.datagram("shop", 7001, "hi")).toBe(`${pod} hi`);
    });

    test("with only the HTTP port intercepted, gRPC stays on the pods whatever its key", async () => {
      await ana.run("leave");
      await intercept("--port", "80", "--to", local.http);
      expect([await httpResponder(keyed(KEY)), await httpResponder()]).toEqual(["ana", pod]);
      expect([await grpcResponder(keyed(KEY)), await grpcResponder()]).toEqual([pod, pod]);
    });

    test("with both intercepted, each reaches its own local address", async () => {
      await intercept("--port", `http=${local.http}`, "--port", `9090=${local.grpc}`);
      expect([await httpResponder(keyed(KEY)), await httpResponder()]).toEqual(["ana", pod]);
      expect([await grpcResponder(keyed(KEY)), await grpcResponder()]).toEqual(["ana", pod]);
    });

    test("bytes that are not HTTP go to the pods, though the port has a keyed route", async () => {
      await intercept("--port", MISNAMED.name, "--to", local.lines);
      expect(await caller.exchange("shop:7002", "\0\u0001 hi\n")).toBe(`${pod} ready\n${pod} \0\u0001 hi\n`);
    });

    test("--all takes raw TCP, where the server speaks first", async () => {
      await intercept("--port", "7000", "--all", "--to", local.lines);
      const { id, greeting } = await caller.openLines("shop:7000");
      expect([greeting, await caller.say(id, "hi")]).toEqual(["ana ready", "ana hi"]);
      expect(await httpResponder()).toBe(pod);
    });
  });

  describe.each([
    { who: "with the key", headers: keyed(KEY), server: () => "ana" },
    { who: "without the key", headers: {}, server: () => pod },
  ])("$who", ({ headers, server }) => {
    beforeAll(async () => {
      await intercept("--port", `http=${local.http}`, "--port", `grpc=${local.grpc}`);
    });

    test("a gRPC response keeps its trailers", async () => {
      const ended = await caller.grpcCall("shop:9090", headers, "hi");
      expect(ended).toMatchObject({ responses: [`${server()} hi`], code: 0, trailer: server() });
    });

    test("a gRPC error without a body keeps its code, text and metadata", async () => {
      const ended = await caller.grpcCall("shop:9090", headers, "fail");
      expect(ended).toEqual({ responses: [], code: 5, details: "no such thing: ü", trailer: server() });
    });

    test("a two-way gRPC stream flows both ways while it is open", async () => {
      const messages = ["one", "x".repeat(300_000), "three"];
      const responses = messages.map((message) => `${server()} ${message}`);
      expect(await caller.grpcChat("shop:9090", headers, messages)).toMatchObject({
        responses,
        code: 0,
        trailer: server(),
      });
    });

    test("5,000 cancelled gRPC calls leave their connection working", async () => {
      // The peer's own server hangs up after every 1,000 resets, as Node does. Only the calls in flight may fail then.
      const { cancelled, failed, afterwards } = await caller.grpcCancelMany("shop:9090", headers, 5000);
      expect(afterwards).toBe(`${server()} hi`);
      expect(cancelled).toBeGreaterThanOrEqual(5000);
      expect(failed).toBeLessThan(500);
    });

    test("a WebSocket carries messages both ways, and its close code", async () => {
      const responses = [`${server()} one`, `${server()} two`];
      expect(await caller.webSocket("ws://shop/", headers, ["one", "two"])).toEqual({ responses, closeCode: 4321 });
    });

    test("an endless event stream arrives as it is written, and its server sees the caller go", async () => {
      expect(await caller.events(`http://shop/events?id=${via}`, headers, 3)).toEqual(
        [1, 2, 3].map((n) => `${server()} ${n}`),
      );
      const stream = async () => (await caller.request(`http://shop/transfer?id=${via}`, { headers })).transfer;
      await expect.poll(stream, EVENTUALLY).toMatchObject({ cancelled: true });
    });
  });
});
