import { onTestFinished } from "vitest";
import { dial, tcpServer } from "./loopback.ts";
import { until } from "./until.ts";

/** Records what a socket receives, as text, and how it ends. */
export function tap(socket) {
  const received = {
    socket,
    text: "",
    ending: undefined,
    send: (text) => socket.write(text, "latin1"),
    receives: (text) => until(() => received.text.includes(text), { interval: 2, what: JSON.stringify(text) }),
    ends: () => until(() => received.ending, { interval: 2 }),
  };
  socket.on("data", (chunk) => (received.text += chunk.toString("latin1")));
  socket.on("end", () => (received.ending ??= "end"));
  socket.on("error", () => (received.ending ??= "reset"));
  return received;
}

export async function caller(port) {
  const socket = await dial(port);
  onTestFinished(() => void socket.destroy());
  return tap(socket);
}

/** Starts a server that sends nothing by itself. The test reads and writes each connection through `peer`. */
export async function puppet() {
  const peers = [];
  const port = await tcpServer((socket) => peers.push(tap(socket)));
  return { port, peers, peer: (index = 0) => until(() => peers[index], { interval: 2 }) };
}

/** Writes as fast as the stream accepts data. `stalled` resolves to the byte count once backpressure stops it. */
export function flood(stream) {
  const block = Buffer.alloc(64 << 10, "x");
  let before = 0;
  const isStalled = () => {
    const same = sent.bytes === before;
    before = sent.bytes;
    return same && sent.bytes;
  };
  const sent = { bytes: 0, stalled: () => until(isStalled, { interval: 100 }) };
  const more = () => {
    do sent.bytes += block.length;
    while (stream.write(block) && sent.bytes < 1e9);
  };
  stream.on("drain", more).on("error", () => {});
  more();
  return sent;
}
