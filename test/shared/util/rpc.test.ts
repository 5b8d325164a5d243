import { once } from "node:events";
import fc from "fast-check";
import * as v from "valibot";
import { expect, test } from "vitest";
import { UserError } from "../../../src/shared/util/errors.ts";
import { Nothing, Peer } from "../../../src/shared/util/rpc.ts";
import { until } from "../../support/until.ts";
import { memoryPair, socketPair } from "../net/multiplexer/transports.ts";

const seed = 20_240_611;
const Text = v.object({ text: v.string() });
const api = { echo: { params: Text, result: Text }, work: { params: Nothing, result: Nothing } };

function peerOn(stream, work = () => ({}), options = {}) {
  const handlers = { echo: (params) => params, work };
  return new Peer(stream, { serves: api, calls: api, handlers, name: "the other", ...options });
}

async function pair(work, options) {
  const [a, b] = await socketPair();
  return [peerOn(a), peerOn(b, work, options)];
}

test("either side calls, and a slow call holds up no other", async () => {
  const [client, server] = await pair(() => new Promise(() => {}));
  client.call("work", {}).catch(() => {});
  const responses = await Promise.all([
    client.call("echo", { text: "a" }),
    server.call("echo", { text: "b", newer: 1 }),
  ]);
  expect(responses).toEqual([{ text: "a" }, { text: "b" }]);
});

test("progress arrives in order, and a failure keeps its hint and code", async () => {
  const [client] = await pair((_, { progress }) => {
    progress("one");
    progress("two");
    throw new UserError("It broke.", { hint: "Fix it.", code: "broken" });
  });
  const updates = [];
  const failure = await client.call("work", {}, (text) => updates.push(text)).catch((error) => error);
  expect(failure).toBeInstanceOf(UserError);
  expect(failure).toMatchObject({ message: "It broke.", hint: "Fix it.", code: "broken" });
  expect(updates).toEqual(["one", "two"]);
});

test("an unknown call, invalid params and an invalid response each fail only that call", async () => {
  const [client] = await pair(() => "not an object");
  await expect(client.call("constructor", {})).rejects.toMatchObject({ code: "unknown-call" });
  await expect(client.call("echo", { text: 1 })).rejects.toThrow(/echo is invalid at text/);
  await expect(client.call("work", {})).rejects.toThrow(/response of the other to work is invalid/);
  expect(await client.call("echo", { text: "fine" })).toEqual({ text: "fine" });
});

test("closing fails open and later calls, and aborts the handler at the other end", async () => {
  const signals = [];
  const [client, server] = await pair((_, { signal }) => new Promise(() => signals.push(signal)));
  const open = client.call("work", {});
  await until(() => signals[0]);
  client.close();
  await expect(open).rejects.toMatchObject({ code: "peer-gone" });
  await expect(client.call("work", {})).rejects.toMatchObject({ code: "peer-gone" });
  await server.closed;
  expect(signals[0].aborted).toBe(true);
});

test("a stream that had ended before it was handed over counts as gone", async () => {
  const [a, b] = await socketPair();
  b.end();
  await once(a.resume(), "end");
  await expect(peerOn(a).call("work", {})).rejects.toMatchObject({ code: "peer-gone" });
});

test("a line over the limit closes the stream without waiting for the line's end", async () => {
  const [a, b] = await socketPair();
  const peer = peerOn(b, undefined, { maxMessageBytes: 1000 });
  a.write("x".repeat(1001));
  await peer.closed;
  expect(b.destroyed).toBe(true);
});

test("one call too many is refused", async () => {
  const [client] = await pair(() => new Promise(() => {}));
  for (let i = 0; i < 4096; i++) client.call("work", {}).catch(() => {});
  await expect(client.call("work", {})).rejects.toThrow(/More than 4096 calls/);
});

test("any text survives, however the bytes are split", async () => {
  const Texts = fc.array(fc.string({ unit: "binary" }), { maxLength: 5 });
  const property = fc.asyncProperty(Texts, fc.integer({ min: 1, max: 50 }), async (texts, size) => {
    const [client] = memoryPair((chunk, deliver) => {
      for (let at = 0; at < chunk.length; at += size) setImmediate(deliver, chunk.subarray(at, at + size));
    }).map((stream) => peerOn(stream));
    const sent = texts.map((text) => ({ text: `${text}\n` }));
    expect(await Promise.all(sent.map((params) => client.call("echo", params)))).toEqual(sent);
  });
  await fc.assert(property, { seed, numRuns: 100 });
});

test("whatever lines a peer sends, an open call settles with a valid response or a UserError", async () => {
  const field = fc.oneof(fc.jsonValue({ maxDepth: 2 }), fc.constantFrom("echo", "__proto__", { message: "no" }));
  const fields = { id: fc.nat(2), method: field, params: field, progress: field, result: field, error: field };
  const Line = fc.oneof(
    fc.string(),
    fc.json(),
    fc.record(fields, { requiredKeys: ["id"] }).map((m) => JSON.stringify(m)),
  );
  const property = fc.asyncProperty(fc.array(Line), async (lines) => {
    const [a, b] = memoryPair();
    const peer = peerOn(b);
    const call = peer.call("echo", { text: "" }).catch((error) => error);
    a.end(lines.join("\n"));
    await peer.closed;
    expect(await call).toSatisfy((outcome) => outcome instanceof UserError || v.is(Text, outcome));
  });
  await fc.assert(property, { seed, numRuns: 300 });
});
