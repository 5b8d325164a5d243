import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { expect, test } from "vitest";
import { connectWithPooledBuffers } from "../../../src/shared/net/read-buffers.ts";
import { splice } from "../../../src/shared/net/splice.ts";
import { flood } from "../../support/streams.ts";
import { until } from "../../support/until.ts";
import { failureOf, muxPair, readAll, readText, serve, socketPair } from "./multiplexer/transports.ts";

/** TCP, then the multiplexer, then TCP. Each connection goes to the next of `backends`, and later ones are echoed. */
async function tunnel(...backends) {
  const echo = await serve((socket) => socket.pipe(socket));
  const { client, server } = muxPair(await socketPair(), (stream) =>
    splice(stream, (backends.shift() ?? echo)(connectWithPooledBuffers)),
  );
  return { dial: await serve((socket) => splice(socket, client.open())), client, server };
}

/** A backend, and the socket that it accepts. */
async function backend() {
  const dial = await serve(() => {});
  return [dial, once(dial.server, "connection").then(([socket]) => socket)];
}

test("a backend that resets and one that refuses fail only their own connections", async () => {
  const [steady, accepted] = await backend();
  const resetting = await serve((socket) => socket.once("data", () => socket.resetAndDestroy()));
  const refusing = await serve(() => {});
  const { dial } = await tunnel(steady, resetting, refusing);
  refusing.server.close();
  const open = dial();
  const far = await accepted;
  for (let i = 0; i < 2; i++) {
    const doomed = dial().resume();
    doomed.write("hello");
    expect(await failureOf(doomed)).toMatch(/ECONNRESET|EPIPE/);
  }
  far.end("unharmed");
  expect(await readText(open)).toBe("unharmed");
});

test.each(["download", "upload"])(
  "a stalled %s stops its sender, delays nobody, and passes on a cancel",
  async (kind) => {
    const [source, accepted] = await backend();
    const { dial, client, server } = await tunnel(source);
    const near = dial();
    const [sender, reader] = kind === "download" ? [await accepted, near] : [near, await accepted];
    const sent = flood(sender);
    await until(async () => {
      const before = sent.bytes;
      for (let i = 0; i < 10; i++) expect(await readText(dial().end("quick"))).toBe("quick");
      return sent.bytes === before;
    });
    expect(sent.bytes).toBeLessThan(64 << 20);
    reader.destroy();
    expect(await failureOf(sender)).toMatch(/ECONNRESET|EPIPE/);
    await until(() => client.streams + server.streams === 0);
  },
);

test("a response that comes long after the client has shut its write side arrives whole", async () => {
  const [slow, accepted] = await backend();
  const { dial } = await tunnel(slow);
  const near = dial().end("question");
  const far = await accepted;
  expect(await readText(far)).toBe("question");
  expect(await readText(dial().end("meanwhile"))).toBe("meanwhile");
  const response = randomBytes(8 << 20);
  far.end(response, () => far.destroy());
  expect((await readAll(near)).equals(response)).toBe(true);
});

test("downloads that share read buffers arrive whole, while their readers stop and go", async () => {
  const bodies = [0, 1, 2, 3].map(() => randomBytes(12 << 20));
  const source = await serve((socket) => socket.once("data", ([index]) => socket.end(bodies[index])));
  const { dial } = await tunnel(source, source, source, source);
  const downloads = bodies.map((_, index) => {
    const near = dial().end(Buffer.of(index));
    let chunks = 0;
    near.on("data", () => ++chunks % (7 + index) === 0 && setTimeout(() => near.resume(), index, near.pause()));
    return readAll(near);
  });
  const received = await Promise.all(downloads);
  expect(received.map((bytes, index) => bytes.equals(bodies[index]))).toEqual([true, true, true, true]);
});
