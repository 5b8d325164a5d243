import { once } from "node:events";
import { createServer } from "node:http";
import { promisify } from "node:util";
import { Client, credentials, Metadata, Server, ServerCredentials, status } from "@grpc/grpc-js";
import { describe, expect, onTestFinished, test } from "vitest";
import { listen, refusingPort } from "../../../support/loopback.ts";
import { until } from "../../../support/until.ts";
import { KEYS, laptop, startRouter, startRouterFor } from "./setup.ts";

const method = (path, streams) => ({
  path,
  requestStream: streams,
  responseStream: streams,
  requestDeserialize: String,
  responseSerialize: Buffer.from,
});

async function grpcServer(name) {
  const server = new Server();
  const counts = { cancelled: 0 };
  server.addService(
    { ask: method("/shop.Products/Ask", false), chat: method("/shop.Products/Chat", true) },
    {
      ask({ request }, response) {
        const trailers = new Metadata();
        for (const value of ["a", "b"]) trailers.add("note", value);
        trailers.add("detail-bin", Buffer.from([0, 255]));
        if (request === "fail") response({ code: status.NOT_FOUND, details: "no café", metadata: trailers });
        else response(null, `${name} ${request}`, trailers);
      },
      chat(call) {
        call.on("data", (text) => (text === "stop" ? call.end() : call.write(`${name} ${text}`)));
        call.on("end", () => call.end()).on("cancelled", () => counts.cancelled++);
      },
    },
  );
  const port = await promisify(server.bindAsync).call(server, "127.0.0.1:0", ServerCredentials.createInsecure());
  onTestFinished(() => server.forceShutdown());
  return { server, port, counts };
}

function grpcClient(port) {
  const client = new Client(`127.0.0.1:${port}`, credentials.createInsecure(), { "grpc.enable_http_proxy": 0 });
  onTestFinished(() => client.close());
  const keyed = (key) => Metadata.fromHttp2Headers({ "x-devtunnel-key": key });
  return {
    async ask(key, text) {
      let response: string;
      const take = (_error, value) => (response = value);
      const call = client.makeUnaryRequest("/shop.Products/Ask", Buffer.from, String, text, keyed(key), take);
      const [{ code, details, metadata }] = await once(call, "status");
      return { response, code, details, notes: metadata.get("note").join(", "), detail: metadata.get("detail-bin")[0] };
    },
    chat(key) {
      const call = client.makeBidiStreamRequest("/shop.Products/Chat", Buffer.from, String, keyed(key));
      const ended = new Promise((resolve) => call.on("error", () => {}).on("status", resolve));
      const say = async (text) => {
        call.write(text);
        return (await once(call, "data"))[0];
      };
      return { call, ended, say };
    },
  };
}

describe.each(KEYS)("with the key of %s", (key) => {
  async function begin() {
    const backend = await grpcServer("it");
    const agent = await startRouterFor(key, backend.port);
    return { ...backend, agent, client: grpcClient(agent.port) };
  }

  test("responses, trailers and errors without a body are as they are directly", async () => {
    const { port, client } = await begin();
    const direct = grpcClient(port);
    for (const text of ["hi", "fail", "x".repeat(2e6)]) {
      expect(await client.ask(key, text)).toEqual(await direct.ask(key, text));
    }
    expect(await client.ask(key, "fail")).toMatchObject({ code: status.NOT_FOUND, details: "no café", notes: "a, b" });
  });

  test("a two-way stream takes turns, and either side may end it", async () => {
    const { agent, client } = await begin();
    for (const end of [(call) => call.end(), (call) => call.write("stop")]) {
      const { call, ended, say } = client.chat(key);
      expect([await say("one"), await say("two")]).toEqual(["it one", "it two"]);
      end(call);
      expect((await ended).code).toBe(status.OK);
    }
    await until(() => agent.router.busy === 0);
  });

  test("5,000 cancelled calls reach the server, and fail no other call", async () => {
    const { counts, agent, client } = await begin();
    const survivor = client.chat(key);
    await survivor.say("before");
    const cancelMany = async () => {
      for (let round = 0; round < 50; round++) {
        const { call, say } = client.chat(key);
        await say("hi");
        call.cancel();
      }
    };
    await Promise.all(Array.from({ length: 100 }, cancelMany));
    await until(() => counts.cancelled === 5000 && agent.router.busy === 1);
    expect(await survivor.say("after")).toBe("it after");
  });

  test("a server that dies in mid-call gives status 14", async () => {
    const backend = await grpcServer("it");
    const route = await laptop("ana", backend.port);
    const { ended, say } = grpcClient((await startRouter(backend.port, [route])).port).chat(key);
    await say("hi");
    if (key === "ana") route.vanish();
    else backend.server.forceShutdown();
    expect((await ended).code).toBe(status.UNAVAILABLE);
  });
});

test("a local server that is down gives status 14 with its address", async () => {
  const port = await refusingPort();
  expect(await grpcClient((await startRouterFor("ana", port)).port).ask("ana", "hi")).toMatchObject({
    code: status.UNAVAILABLE,
    details: `Nothing listens on localhost:${port}.`,
  });
});

test("steady calls survive rolling pods and a draining router", async () => {
  let pod = await grpcServer("pod0");
  const agent = await startRouter(pod.port);
  const client = grpcClient(agent.port);
  const outcomes = new Set();
  let running = true;
  const load = Array.from({ length: 10 }, async () => {
    while (running) outcomes.add(await client.ask("nobody", "hi").then(({ response, details }) => response ?? details));
  });
  for (const round of [1, 2, 3]) {
    await until(() => outcomes.has(`pod${round - 1} hi`));
    const old = pod;
    pod = await grpcServer(`pod${round}`);
    agent.pods = pod.port;
    await promisify(old.server.tryShutdown).call(old.server);
  }
  await until(() => outcomes.has("pod3 hi"));
  const { dials } = agent;
  agent.router.draining = true;
  agent.router.draining = false;
  await until(() => agent.dials > dials);
  running = false;
  await Promise.all(load);
  expect([...outcomes]).toEqual(["pod0 hi", "pod1 hi", "pod2 hi", "pod3 hi"]);
});

test.each([
  [["http"], "ana", "pod hi"],
  [["grpc"], "pod", "ana hi"],
  [["http", "grpc"], "ana", "ana hi"],
])("with %j intercepted, each port of a Service behaves on its own", async (ports, page, response) => {
  const web = (name) => listen(createServer((_request, response) => response.end(name)));
  const routes = async (name, port) => (ports.includes(name) ? [await laptop("ana", port)] : []);
  const http = await startRouter(await web("pod"), await routes("http", await web("ana")));
  const grpc = await startRouter((await grpcServer("pod")).port, await routes("grpc", (await grpcServer("ana")).port));
  const client = grpcClient(grpc.port);
  const fetched = async (key) => (await fetch(`http://127.0.0.1:${http.port}/?devtunnel-key=${key}`)).text();
  expect([await fetched("ana"), (await client.ask("ana", "hi")).response]).toEqual([page, response]);
  expect([await fetched("bob"), (await client.ask("bob", "hi")).response]).toEqual(["pod", "pod hi"]);
});
