import { once } from "node:events";
import { connect, createServer } from "node:net";
import { Duplex } from "node:stream";
import { setImmediate as turn } from "node:timers/promises";
import { onTestFinished } from "vitest";
import { encodeFrameHeader, FrameDecoder, MuxFrameType } from "../../../../src/shared/net/multiplexer/frames.ts";
import { Mux } from "../../../../src/shared/net/multiplexer/multiplexer.ts";
import { listen } from "../../../support/loopback.ts";

/** A loopback server that is closed, with its sockets, when the test ends. Resolves to a way to dial it. */
export async function serve(onSocket) {
  const server = createServer({ allowHalfOpen: true, noDelay: true }, onSocket);
  const port = await listen(server);
  const dialled = [];
  onTestFinished(() => {
    for (const socket of dialled) socket.destroy();
  });
  const dial = (how = connect) => {
    dialled.push(how({ port, host: "127.0.0.1", allowHalfOpen: true, noDelay: true }).on("error", () => {}));
    return dialled.at(-1);
  };
  return Object.assign(dial, { port, server });
}

export async function socketPair() {
  const dial = await serve(() => {});
  const near = dial();
  const [[far]] = await Promise.all([once(dial.server, "connection"), once(near, "connect")]);
  return [near, far];
}

/** Two ends of a link in memory. `carry(chunk, deliver)` decides when, and in what pieces, a write arrives. */
export function memoryPair(carry = (chunk, deliver) => setImmediate(deliver, chunk)) {
  const end = (other) => {
    const stream = new Duplex({
      read() {},
      write(lent, _encoding, callback) {
        const chunk = Buffer.from(lent);
        stream.writes.push(chunk);
        carry(chunk, (piece) => other().push(piece));
        callback();
      },
      final(callback) {
        setImmediate(() => other().push(null));
        callback();
      },
    });
    return Object.assign(stream, { writes: [] });
  };
  const a = end(() => b);
  const b = end(() => a);
  return [a, b];
}

export function muxOn(transport, options = {}) {
  const mux = new Mux(transport, { side: "server", onStream() {}, ...options });
  onTestFinished(() => {
    mux.close();
  });
  return mux;
}

/** Connects two multiplexers. `options` apply to the server. */
export function muxPair([a, b], onStream, options = {}) {
  return { client: muxOn(a, { side: "client" }), server: muxOn(b, { onStream, ...options }) };
}

/** Reads to the end and leaves the stream open, which `for await` does not. */
export function readAll(stream) {
  return new Promise((resolve, reject) => {
    const chunks = [];
    stream.on("data", (chunk) => chunks.push(chunk)).on("end", () => resolve(Buffer.concat(chunks)));
    stream.on("error", reject).resume();
  });
}

export async function readText(stream) {
  return String(await readAll(stream));
}

export async function failureOf(stream) {
  if (!stream.closed) await new Promise((resolve) => stream.once("close", resolve));
  return stream.errored?.code;
}

export function dataFrame(id, payload, flags = 0) {
  return Buffer.concat([
    encodeFrameHeader({ type: MuxFrameType.data, flags, id, value: payload.length }),
    Buffer.from(payload),
  ]);
}

export function framesIn(...chunks) {
  return [...new FrameDecoder().decode(Buffer.concat(chunks))];
}

/** Lets everything that is under way in memory arrive. */
export async function settle() {
  for (let i = 0; i < 20; i++) await turn();
}
