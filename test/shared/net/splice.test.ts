import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { resetStream, splice } from "../../../src/shared/net/splice.ts";
import { scratchFolder } from "../../support/folders.ts";
import { needs } from "../../support/platform.ts";
import { failureOf, memoryPair, readAll, readText, serve, socketPair } from "./multiplexer/transports.ts";

async function spliced() {
  const [[client, a], [b, backend]] = await Promise.all([socketPair(), socketPair()]);
  splice(a, b);
  return { client, backend, a, b };
}

describe("splice", () => {
  test("passes a half-close, carries the response after it, and then closes both", async () => {
    const { client, backend, a, b } = await spliced();
    const response = randomBytes(4 << 20);
    client.end("question");
    expect(await readText(backend)).toBe("question");
    backend.end(response);
    expect((await readAll(client)).equals(response)).toBe(true);
    expect(await Promise.all([failureOf(a), failureOf(b)])).toEqual([undefined, undefined]);
  });

  test("passes a reset as a reset", async () => {
    const { client, backend } = await spliced();
    backend.resetAndDestroy();
    expect(await failureOf(client.resume())).toBe("ECONNRESET");
  });

  test("passes a close before the end as a reset, so that a cut response never looks whole", async () => {
    const { client, b } = await spliced();
    b.destroy();
    expect(await failureOf(client.resume())).toBe("ECONNRESET");
  });

  test("resets one side if the other had closed before they were joined", async () => {
    const [[client, a], [b]] = await Promise.all([socketPair(), socketPair()]);
    await failureOf(b.destroy());
    splice(a, b);
    expect(await failureOf(client.resume())).toBe("ECONNRESET");
  });

  test("delivers what a side sent before it ended and closed, to a reader that starts late", async () => {
    const [client, a] = await socketPair();
    const [b] = memoryPair();
    const response = randomBytes(16 << 20);
    b.push(response);
    b.push(null);
    splice(a, b);
    await once(b, "end");
    await failureOf(b.destroy());
    expect((await readAll(client)).equals(response)).toBe(true);
    expect(await failureOf(a)).toBeUndefined();
  });
});

describe("reset", () => {
  test("closes a socket that is still connecting", async () => {
    const socket = (await serve(() => {}))();
    resetStream(socket);
    expect(await failureOf(socket)).toBeUndefined();
  });

  test.each([0, 1, 2, 3])("closes a socket without an error, %i ticks after its end", async (ticks) => {
    const [socket] = await socketPair();
    const errors = [];
    socket.on("error", (error) => errors.push(error)).end("bye");
    for (let i = 0; i < ticks; i++) await new Promise((resolve) => process.nextTick(resolve));
    resetStream(socket);
    resetStream(socket);
    await new Promise((resolve) => socket.once("close", resolve));
    expect(errors).toEqual([]);
  });

  test("sends RST while data and an end still wait to be written", async () => {
    const [socket, peer] = await socketPair();
    socket.end(Buffer.alloc(32 << 20));
    resetStream(socket);
    peer.write("anyone there?");
    expect(await failureOf(peer)).toMatch(/ECONNRESET|EPIPE/);
  });

  test("closes a Unix socket, which has no RST", async () => {
    needs("sockets");
    const path = join(scratchFolder(), "socket");
    const server = createServer().listen(path);
    onTestFinished(() => void server.close());
    const socket = connect(path);
    await once(socket, "connect");
    resetStream(socket);
    expect(await failureOf(socket)).toBeUndefined();
  });
});
