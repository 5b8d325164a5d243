import { Duplex } from "node:stream";
import { setImmediate as turn } from "node:timers/promises";
import { expect, test } from "vitest";
import { Outbox } from "../../../../src/shared/net/multiplexer/outbox.ts";

function watched() {
  const writes = [];
  const write = (bytes, _encoding, done) => {
    writes.push(String(bytes));
    done();
  };
  return { outbox: new Outbox(new Duplex({ read() {}, write })), writes };
}

test("a lone frame leaves after one quiet turn", async () => {
  const { outbox, writes } = watched();
  outbox.send(Buffer.from("a"));
  await turn();
  await turn();
  expect(writes).toEqual(["a"]);
});

test("frames of successive turns share a write, and a steady trickle holds none back for long", async () => {
  const { outbox, writes } = watched();
  for (let sent = 0; sent < 30; sent++) {
    outbox.send(Buffer.from("a"));
    await turn();
  }
  expect(writes).toEqual(["a".repeat(12), "a".repeat(12)]);
});
