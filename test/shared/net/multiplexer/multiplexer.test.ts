import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { Duplex } from "node:stream";
import { describe, expect, test } from "vitest";
import { encodeFrameHeader, MuxFlag, MuxFrameType } from "../../../../src/shared/net/multiplexer/frames.ts";
import { INITIAL_WINDOW } from "../../../../src/shared/net/multiplexer/receive-window.ts";
import { flood } from "../../../support/streams.ts";
import { until } from "../../../support/until.ts";
import {
  dataFrame,
  failureOf,
  framesIn,
  memoryPair,
  muxOn,
  muxPair,
  readAll,
  readText,
  settle,
  socketPair,
} from "./transports.ts";

const echo = (stream) => stream.pipe(stream);

/** One stream, seen from both ends. */
async function opened() {
  const transports = await socketPair();
  const accepted = [];
  const { client, server } = muxPair(transports, (stream) => accepted.push(stream));
  const near = client.open();
  return { client, server, transports, near, far: await until(() => accepted[0], { interval: 1 }) };
}

describe("streams", () => {
  test("either side opens them, and they are forgotten once both directions have ended", async () => {
    const [a, b] = await socketPair();
    const muxes = [muxOn(a, { side: "client", onStream: echo }), muxOn(b, { onStream: echo })];
    const responses = await Promise.all(muxes.map((mux, i) => readText(mux.open().end(`from ${i}`))));
    expect(responses).toEqual(["from 0", "from 1"]);
    await until(() => muxes.every((mux) => mux.streams === 0));
  });

  test("destroying one fails the other end with ECONNRESET, also with no error listener", async () => {
    const { near, far } = await opened();
    near.destroy();
    expect(await failureOf(far)).toBe("ECONNRESET");
  });

  test("a short write just before a reset still arrives", async () => {
    const { near, far } = await opened();
    const received = once(far, "data");
    await settle();
    near.write("too many clients");
    near.destroy();
    expect(String(await received)).toBe("too many clients");
    expect(await failureOf(far)).toBe("ECONNRESET");
  });

  test.each(["reset", "dead transport"])("data before an end survives a later %s", async (fault) => {
    const { client, server, transports, near, far } = await opened();
    const data = randomBytes(200_000);
    await once(near.end(data), "finish");
    if (fault === "reset") near.destroy();
    await client.ping();
    if (fault === "dead transport") await Promise.all([transports[0].destroy(), server.closed]);
    await new Promise((resolve) => far.write("nobody hears this", resolve));
    expect((await readAll(far)).equals(data)).toBe(true);
    expect(await failureOf(far)).toBe("ECONNRESET");
  });

  test("a writer may reuse its buffer once it has been called back", async () => {
    const { near, far } = await opened();
    const buffer = Buffer.from("aaaa");
    near.write(buffer, () => near.end(buffer.fill("b")));
    expect(await readText(far)).toBe("aaaabbbb");
  });

  test("5,000 cancelled streams leave the transport working", async () => {
    const { client, server } = muxPair(await socketPair(), echo);
    for (let i = 0; i < 5000; i++) client.open().end("never mind").destroy();
    expect(await readText(client.open().end("still here"))).toBe("still here");
    await until(() => server.streams === 0);
  });
});

describe("the transport", () => {
  test("its loss fails streams, pings and later opens", async () => {
    const { client, transports, near } = await opened();
    transports[1].destroy();
    await expect(client.ping()).rejects.toMatchObject({ code: "ECONNRESET" });
    expect(await client.closed).toBeInstanceOf(Error);
    expect([await failureOf(near), await failureOf(client.open())]).toEqual(["ECONNRESET", "ECONNRESET"]);
    expect(client.streams).toBe(0);
  });

  test("one that is already closed ends the multiplexer", async () => {
    const [transport] = memoryPair();
    await failureOf(transport.destroy());
    expect(await muxOn(transport).closed).toBeInstanceOf(Error);
  });

  test("a plain close is no error on either side, delivers last words, and closes it", async () => {
    const { client, server, transports, near, far } = await opened();
    const received = readText(far);
    near.end("goodbye", () => client.close());
    expect(await Promise.all([client.closed, server.closed, received])).toEqual([undefined, undefined, "goodbye"]);
    await until(() => transports.every((transport) => transport.destroyed));
  });

  test("a close with a reason is an error on both sides", async () => {
    const { client, server } = await opened();
    const reason = new Error("wrong version");
    client.close(reason);
    expect(await client.closed).toBe(reason);
    expect(await server.closed).toBeInstanceOf(Error);
  });

  test("gets the opening, data and end of many streams as one write, in the yamux format", async () => {
    const [transport] = memoryPair();
    const mux = muxOn(transport, { side: "client" });
    mux.open().end("hi");
    for (let i = 0; i < 20; i++) {
      const stream = mux.open();
      stream.write("head");
      stream.end("body");
    }
    await settle();
    expect(transport.writes).toHaveLength(1);
    const wire = transport.writes[0].toString("hex");
    expect(wire).toContain("000100010000000100000000");
    expect(wire).toContain("0000000000000001000000026869000100040000000100000000");
    expect(framesIn(transport.writes[0]).filter(({ flags }) => flags & MuxFlag.fin)).toHaveLength(21);
  });

  test("while it is congested data waits, and then pings and small writes go before bulk, which takes turns", async () => {
    const writes = [];
    let release = () => {};
    const transport = new Duplex({
      read() {},
      write(chunk, _encoding, callback) {
        writes.push(Buffer.from(chunk));
        release = callback;
      },
    });
    const mux = muxOn(transport, { side: "client" });
    for (let i = 0; i < 6; i++) flood(mux.open());
    await settle();
    mux.open().write("urgent");
    mux.ping().catch(() => {});
    await settle();
    expect(transport.writableLength).toBeLessThan(300_000);
    release();
    await settle();
    const order = framesIn(writes[1]).map(({ type, id }) => (type === MuxFrameType.ping ? "ping" : id));
    expect(order.slice(0, 3)).toEqual([13, "ping", 13]);
    const served = framesIn(...writes).filter(({ payload }) => payload.length > 1000);
    expect(served.map(({ id }) => id)).toEqual([1, 3, 5, 7, 9, 11, 1]);
  });
});

describe("windows", () => {
  test("a stream that is not read holds its writer to one window", async () => {
    const { client, near, far } = await opened();
    const sent = flood(near);
    for (let i = 0; i < 10; i++) await client.ping();
    expect(sent.bytes).toBeLessThanOrEqual(INITIAL_WINDOW + (256 << 10));
    far.resume();
    await until(() => sent.bytes > 4 << 20);
  });

  test("grow on a long link", async () => {
    const inFlight = { now: 0, most: 0 };
    const transports = memoryPair((chunk, deliver) => {
      inFlight.now += chunk.length;
      inFlight.most = Math.max(inFlight.most, inFlight.now);
      setTimeout(() => {
        inFlight.now -= chunk.length;
        deliver(chunk);
      }, 40);
    });
    const { client } = muxPair(transports, flood);
    client.open().resume();
    await until(() => inFlight.most > 8 * INITIAL_WINDOW);
  });
});

describe("limits", () => {
  test("one stream too many is refused, by whichever side counts it, and the others go on", async () => {
    const { client, server } = muxPair(await socketPair(), echo, { limits: { streams: 2 } });
    const [first, , third] = [client.open(), client.open(), client.open()];
    expect(await failureOf(third)).toBe("ECONNRESET");
    expect(await failureOf(server.open())).toBe("EMFILE");
    expect(await readText(first.end("fine"))).toBe("fine");
  });

  test("past the cap on unread bytes, the stream that has been stalled longest is reset", async () => {
    const { client } = muxPair(await socketPair(), () => {}, { limits: { unreadBytes: 2.5 * INITIAL_WINDOW } });
    const streams = [client.open(), client.open(), client.open()];
    for (const stream of streams) await new Promise((resolve) => stream.write(Buffer.alloc(INITIAL_WINDOW), resolve));
    await client.ping();
    expect(streams.map((stream) => stream.errored?.code)).toEqual(["ECONNRESET", undefined, undefined]);
  });

  const header = (type, flags, id, value) => encodeFrameHeader({ type, flags, id, value });
  const syn = header(MuxFrameType.window, MuxFlag.syn, 1, 0);
  test.each([
    ["another protocol", [Buffer.from("GET / HTTP/1.1\r\n\r\n")], /unknown version/],
    ["an unknown type", [header(9, 0, 1, 0)], /unknown type/],
    ["an oversized frame", [syn, header(MuxFrameType.data, 0, 1, 2 ** 31)], /the limit is/],
    ["data for stream 0", [dataFrame(0, "x")], /for stream 0/],
    ["a stream with our own parity", [header(MuxFrameType.window, MuxFlag.syn, 2, 0)], /wrong new stream/],
    ["a stream that is open already", [syn, syn], /wrong new stream/],
    ["more data than the window", [syn, dataFrame(1, Buffer.alloc(INITIAL_WINDOW + 1))], /window allows/],
    ["data after the end", [syn, dataFrame(1, "a", MuxFlag.fin), dataFrame(1, "b")], /after the end/],
    ["a window that overflows", [syn, header(MuxFrameType.window, 0, 1, 2 ** 32 - 1)], /4 GiB/],
    ["endless pings", [Buffer.alloc(12 * 200_000, header(MuxFrameType.ping, MuxFlag.syn, 0, 7))], /without reading/],
  ])("ends the transport and tells the peer, given %s", async (_, frames, message) => {
    const [peer, transport] = memoryPair();
    const mux = muxOn(transport);
    peer.write(Buffer.concat(frames));
    expect(await mux.closed).toMatchObject({ code: "EPROTO", message: expect.stringMatching(message) });
    expect(framesIn((await readAll(peer)).subarray(-12))).toMatchObject([{ type: MuxFrameType.goAway, value: 1 }]);
  });
});
