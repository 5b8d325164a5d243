import fc from "fast-check";
import { expect, test } from "vitest";
import {
  encodeFrameHeader,
  FrameDecoder,
  MuxFlag,
  MuxFrameType,
} from "../../../../src/shared/net/multiplexer/frames.ts";
import { INITIAL_WINDOW, MAX_WINDOW, ReceiveWindow } from "../../../../src/shared/net/multiplexer/receive-window.ts";
import { dataFrame, failureOf, memoryPair, muxOn, muxPair, settle } from "./transports.ts";

const seed = 20_240_611;
const Cuts = fc.array(fc.oneof(fc.integer({ min: 1, max: 30 }), fc.integer({ min: 1, max: 100_000 })), {
  maxLength: 8,
});

function cut(bytes, sizes) {
  let at = 0;
  const pieces = sizes.map((size) => {
    at += size;
    return bytes.subarray(at - size, at);
  });
  return [...pieces, bytes.subarray(at)].filter((piece) => piece.length > 0);
}

test("frames decode the same however the bytes are cut", () => {
  const Sent = fc.record({ id: fc.integer({ min: 1, max: 9 }), flags: fc.nat(15), text: fc.string({ maxLength: 40 }) });
  const eventsOf = (id, flags, text) => [
    ...(flags & 3 ? [`${id} opens ${flags & 3}`] : []),
    ...[...text].map((letter) => `${id} says ${letter}`),
    ...(flags & 12 ? [`${id} closes ${flags & 12}`] : []),
  ];
  const property = fc.property(fc.array(Sent), Cuts, (sent, sizes) => {
    const decoder = new FrameDecoder();
    const wire = Buffer.concat(sent.map(({ id, text, flags }) => dataFrame(id, text, flags)));
    const frames = cut(wire, sizes).flatMap((piece) => [...decoder.decode(piece)]);
    expect(frames.flatMap(({ id, flags, payload }) => eventsOf(id, flags, String(payload)))).toEqual(
      sent.flatMap(({ id, flags, text }) => eventsOf(id, flags, text)),
    );
  });
  fc.assert(property, { seed, numRuns: 300 });
});

test("each stream delivers its bytes in order: all of them, or a prefix and then a reset", async () => {
  const Side = fc.record({
    writes: fc.array(fc.oneof(fc.nat(20), fc.nat(400_000)), { maxLength: 4 }),
    reads: fc.constantFrom("flowing", "pausing", "pulling"),
    destroys: fc.option(fc.constantFrom("at once", "on data", "after its end"), { freq: 2 }),
  });
  const pattern = Buffer.from(Array.from({ length: 1_700_000 }, (_, i) => (i * 7 + (i >> 8) + (i >> 16)) & 255));
  const bytesOf = ({ writes }, index) => pattern.subarray(index, index + writes.reduce((sum, n) => sum + n, 0));

  async function play(stream, side, index) {
    const chunks = [];
    if (side.reads === "pulling") stream.on("readable", () => setImmediate(() => stream.read()));
    if (side.reads === "pausing") stream.on("data", () => stream.pause() && setImmediate(() => stream.resume()));
    stream.on("data", (chunk) => chunks.push(chunk));
    for (const piece of cut(bytesOf(side, index), side.writes)) stream.write(piece);
    if (side.destroys === "at once") stream.destroy();
    else stream.end(() => side.destroys === "after its end" && stream.destroy());
    if (side.destroys === "on data") stream.once("data", () => stream.destroy());
    return { failure: await failureOf(stream), ended: stream.readableEnded, received: Buffer.concat(chunks), stream };
  }

  const property = fc.asyncProperty(fc.array(fc.tuple(Side, Side), { maxLength: 5 }), Cuts, async (scripts, sizes) => {
    const transports = memoryPair((chunk, deliver) => setImmediate(() => cut(chunk, sizes).forEach(deliver)));
    const far = [];
    const { client, server } = muxPair(transports, (s) => far.push(play(s, scripts[far.length][1], far.length)));
    const near = await Promise.all(scripts.map(([side], index) => play(client.open(), side, index)));
    await client.ping();
    for (const [index, sides] of scripts.entries()) {
      const results = [near[index], await far[index]];
      for (const [own, { received, ended, failure }] of results.entries()) {
        const said = bytesOf(sides[1 - own], index);
        expect(received.equals(ended ? said : said.subarray(0, received.length))).toBe(true);
        if (sides[own].destroys) continue;
        if (results[1 - own].stream.writableFinished || !sides[1 - own].destroys) expect(ended).toBe(true);
        if (!ended) expect(failure).toBe("ECONNRESET");
      }
    }
    expect([client.streams, server.streams]).toEqual([0, 0]);
    client.close();
    expect(await server.closed).toBeUndefined();
  });
  await fc.assert(property, { seed, numRuns: 150 });
});

test("whatever a peer sends, the worst is a protocol error, and every stream closes with the transport", async () => {
  const id = fc.nat(5);
  const Piece = fc.oneof(
    {
      weight: 6,
      arbitrary: fc
        .tuple(
          id.map((n) => 2 * n + 1),
          fc.string(),
          fc.nat(15),
        )
        .map((args) => dataFrame(...args)),
    },
    {
      weight: 3,
      arbitrary: fc
        .record({
          type: fc.constantFrom(MuxFrameType.window, MuxFrameType.ping),
          flags: fc.nat(0xffff),
          id,
          value: fc.nat(),
        })
        .map(encodeFrameHeader),
    },
    { weight: 1, arbitrary: fc.uint8Array({ maxLength: 30 }).map((bytes) => Buffer.from(bytes)) },
  );
  const property = fc.asyncProperty(fc.array(Piece, { maxLength: 20 }), async (pieces) => {
    const [peer, transport] = memoryPair();
    const streams = [];
    const mux = muxOn(transport, { onStream: (stream) => streams.push(stream.pipe(stream)) });
    for (const piece of [dataFrame(1, "hello", MuxFlag.syn), ...pieces]) peer.write(piece);
    peer.end();
    expect(["EPROTO", "ECONNRESET"]).toContain((await mux.closed)?.code);
    await settle();
    expect(streams.filter((stream) => !stream.closed)).toEqual([]);
  });
  await fc.assert(property, { seed, numRuns: 300 });
});

test("a window stays within its bounds, and never leaves a sender waiting on a reader that has read everything", () => {
  const Read = fc.record({ share: fc.integer({ min: 1, max: 100 }), ms: fc.nat(500), freeBytes: fc.nat(256 << 20) });
  const property = fc.property(fc.array(Read, { maxLength: 200, size: "max" }), (reads) => {
    const window = new ReceiveWindow();
    let [credit, now] = [INITIAL_WINDOW, 0];
    for (const { share, ms, freeBytes } of reads) {
      const bytes = Math.ceil((credit * share) / 100);
      now += ms;
      expect(window.receive(bytes)).toBe(true);
      credit += window.read(bytes, now, { minRttMs: 200, freeBytes }) - bytes;
      expect(Number.isInteger(credit) && credit > 0 && credit <= MAX_WINDOW).toBe(true);
    }
    expect(window.receive(credit + 1)).toBe(false);
  });
  fc.assert(property, { seed, numRuns: 100 });
});
