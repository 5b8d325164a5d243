import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { buffer, text } from "node:stream/consumers";
import { describe, expect, test } from "vitest";
import { execInPod } from "../../../src/shared/kube/exec.ts";
import { portForward } from "../../../src/shared/kube/port-forward/port-forward.ts";
import { until } from "../../support/until.ts";
import { apiServer, clientOf, failureOf, forbidden } from "./api-server.ts";

const on = (channel, payload) => Buffer.concat([Buffer.of(channel), Buffer.from(payload)]);

describe("port-forward, where the server refuses SPDY", () => {
  async function forwarded(signal) {
    let kubelet = null;
    const onSocket = (socket) => {
      kubelet = socket;
      for (const channel of [0, 1]) socket.send(on(channel, [80, 0]));
    };
    const api = await apiServer(() => {}, { onSocket });
    const client = clientOf(api.target);
    const stream = await portForward(client, "shop", "agent", 80, signal);
    return { stream, kubelet, client, request: api.requests.at(-1) };
  }

  test("carries bytes both ways, uncompressed, and outlives the signal of its opening", async () => {
    const opening = new AbortController();
    const { stream, kubelet, request } = await forwarded(opening.signal);
    opening.abort();
    const sent = randomBytes(1 << 20);
    kubelet.once("message", (message) => kubelet.send(message, () => kubelet.close()));
    stream.write(sent);
    expect((await buffer(stream)).equals(sent)).toBe(true);
    expect(`${request.path}?${request.query}`).toBe("/api/v1/namespaces/shop/pods/agent/portforward?ports=80");
    expect([kubelet.protocol, kubelet.extensions]).toEqual(["v4.channel.k8s.io", ""]);
  });

  test("sends all pending writes as one message", async () => {
    const { stream, kubelet } = await forwarded();
    const messages = [];
    kubelet.on("message", (message) => messages.push(String(message)));
    for (const piece of "abcd") stream.write(piece);
    stream.end();
    await once(kubelet, "close");
    expect(messages).toEqual(["\0a", "\0bcd"]);
  });

  test("holds back the pod while nobody reads, and the writer while the pod does not", async () => {
    const { stream, kubelet } = await forwarded();
    const chunk = Buffer.alloc(64 << 10);
    const count = 512;
    kubelet.pause();
    stream.read(0);
    for (let index = 0; index < count; index++) {
      kubelet.send(on(0, chunk));
      stream.write(chunk);
    }
    await until(() => stream.readableLength >= stream.readableHighWaterMark);
    expect(stream.readableLength).toBeLessThan(1 << 20);
    expect(kubelet.bufferedAmount).toBeGreaterThan(0);
    expect(stream.writableNeedDrain).toBe(true);

    const received = { here: 0, there: 0 };
    stream.on("data", ({ length }) => (received.here += length));
    kubelet.on("message", ({ length }) => (received.there += length - 1)).resume();
    await until(() => received.here === count * chunk.length && received.there === count * chunk.length);
  });

  test("drops the connection on destroy without waiting for a peer that does not read", async () => {
    const { stream, kubelet } = await forwarded();
    kubelet.pause();
    await once(stream.destroy(), "close");
    kubelet.resume();
    expect((await once(kubelet, "close"))[0]).toBe(1006);
  });

  test.each([
    [
      "the pod's error",
      ({ kubelet }) => kubelet.send(on(1, "dial tcp4: connect: connection refused")),
      "nothing listens there",
    ],
    ["a cut connection", ({ kubelet }) => kubelet.terminate(), "the connection was cut"],
    ["the client's closing", ({ client }) => client.close(), "the connection was cut"],
  ])("fails on %s", async (_, fault, why) => {
    const forward = await forwarded();
    fault(forward);
    await expect(text(forward.stream)).rejects.toThrow(`port 80 of pod "agent" in namespace "shop" failed: ${why}`);
  });

  test("names the verb that a Role with only `create` lacks", async () => {
    const respond = ({ method }) => method === "GET" && forbidden("get", "pods/portforward", "shop");
    const { target } = await apiServer(respond, { onSocket: () => {} });
    const { status, message, hint } = await failureOf(portForward(clientOf(target), "shop", "agent", 80));
    expect([status, message]).toEqual([403, 'User "ana" may not get pods/portforward in namespace "shop".']);
    expect(hint).toContain('A WebSocket is checked as "get" on pods/portforward');
  });

  test("names the verb that a Role with only `get` lacks on a newer cluster", async () => {
    const { target } = await apiServer(() => [403, { message: 'pods "agent" is forbidden: ' }], { onSocket: () => {} });
    await expect(portForward(clientOf(target), "shop", "agent", 80)).rejects.toThrow("may not create pods/portforward");
  });

  test("refreshes a refused credential once", async () => {
    const respond = ({ headers }) => headers.authorization !== "Bearer new" && [401, {}];
    const { target, requests } = await apiServer(respond, { onSocket: () => {} });
    await portForward(
      clientOf({ ...target, user: { token: "new" } }, { credential: { token: "old" } }),
      "shop",
      "agent",
      80,
    );
    expect(requests.map(({ headers }) => headers.authorization)).toEqual([
      "Bearer old",
      ...Array(3).fill("Bearer new"),
    ]);
  });

  test("explains a gateway that responds without upgrading", async () => {
    const { target } = await apiServer(() => ({}));
    await expect(portForward(clientOf(target), "shop", "agent", 80)).rejects.toThrow("does not pass WebSockets");
  });
});

describe("exec", () => {
  async function run(messages, { signal, close = true } = {}) {
    const onSocket = (socket) => {
      for (const message of messages) socket.send(message);
      if (close) socket.close();
    };
    const { target, requests } = await apiServer(() => {}, { onSocket });
    return { requests, result: execInPod(clientOf(target), "shop", "web", "app", ["sh", "-c", "a & b"], signal) };
  }

  test("returns the output and the exit code", async () => {
    const status = { status: "Failure", details: { causes: [{ reason: "ExitCode", message: "7" }] } };
    const { result, requests } = await run([
      on(1, ""),
      on(1, [0xc3]),
      on(2, "oops"),
      on(1, [0xa9]),
      on(3, JSON.stringify(status)),
    ]);
    expect(await result).toEqual({ code: 7, stdout: "é", stderr: "oops" });
    expect(requests[0].query.getAll("command")).toEqual(["sh", "-c", "a & b"]);
  });

  test.each([
    [
      "cannot start",
      [on(3, '{"status":"Failure","message":"executable file not found"}')],
      "executable file not found",
    ],
    ["ends without a status", [on(1, "half")], "the connection was cut"],
    ["prints too much", Array(17).fill(on(1, Buffer.alloc(1 << 20))), "more than 16 MiB"],
  ])("rejects when the command %s", async (_, messages, why) => {
    await expect((await run(messages)).result).rejects.toThrow(why);
  });

  test("stops on its signal", async () => {
    const stop = new AbortController();
    const { result, requests } = await run([], { signal: stop.signal, close: false });
    await until(() => requests.length === 1);
    stop.abort();
    await expect(result).rejects.toMatchObject({ name: "AbortError" });
  });
});
