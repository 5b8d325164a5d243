import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { encodeFrameHeader, MuxFlag, MuxFrameType } from "../../../../src/shared/net/multiplexer/frames.ts";
import { dataFrame, failureOf, memoryPair, muxOn, muxPair, settle } from "./transports.ts";

beforeEach(() => vi.useFakeTimers({ toFake: ["setInterval", "clearInterval", "Date", "performance"] }));
afterEach(() => vi.useRealTimers());

async function pass(ms) {
  for (let passed = 0; passed < ms; passed += 250) {
    vi.advanceTimersByTime(250);
    await settle();
  }
}

/** A link that can be made to drop everything, silently. */
async function linked() {
  const link = { up: true, ended: undefined };
  const transports = memoryPair((chunk, deliver) => link.up && setImmediate(deliver, chunk));
  const { client } = muxPair(transports, () => {});
  client.closed.then((reason) => {
    link.ended = reason;
  });
  await settle();
  return { link, client, transport: transports[0] };
}

test("an idle link is kept busy and alive, and so are its idle streams", async () => {
  const { client, transport } = await linked();
  const stream = client.open();
  await pass(60_000);
  expect(stream.destroyed).toBe(false);
  expect(transport.writes.length).toBeGreaterThanOrEqual(30);
  expect(client.silentMs).toBeLessThanOrEqual(2000);
  expect(client.rttMs).toBe(0);
});

test("a link that silently drops bytes is given up after six seconds", async () => {
  const { link, client, transport } = await linked();
  const stream = client.open();
  link.up = false;
  await pass(5500);
  expect([link.ended, client.silentMs]).toEqual([undefined, 5500]);
  await pass(1000);
  expect(link.ended).toMatchObject({ code: "ETIMEDOUT" });
  expect([await failureOf(stream), transport.destroyed]).toEqual(["ECONNRESET", true]);
});

test("any byte counts as life, even while pings go unanswered", async () => {
  const [peer, transport] = memoryPair();
  muxOn(transport);
  for (const byte of dataFrame(1, "slow", MuxFlag.syn)) {
    peer.write(Buffer.of(byte));
    await pass(2000);
  }
  expect(transport.destroyed).toBe(false);
});

test("after sleep, a dead link is noticed within two seconds, whatever old bytes lay in the socket", async () => {
  const { link, transport } = await linked();
  link.up = false;
  vi.setSystemTime(Date.now() + 3_600_000);
  await pass(500);
  transport.push(encodeFrameHeader({ type: MuxFrameType.ping, flags: MuxFlag.syn, id: 0, value: 9 }));
  await pass(1000);
  expect(link.ended?.message).toMatch(/asleep/);
});

test("after sleep, a link that still responds is kept", async () => {
  const { link } = await linked();
  vi.setSystemTime(Date.now() + 3_600_000);
  await pass(10_000);
  expect(link.ended).toBeUndefined();
});
