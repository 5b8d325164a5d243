import { expect, onTestFinished, test } from "vitest";
import { serveAgentStream } from "../../../src/daemon/connection/agent-streams.ts";
import { qualifyHostName } from "../../../src/daemon/proxy/dial.ts";
import { waitForConfirmation, writeStreamHeader } from "../../../src/shared/protocol/tunnel/stream-header.ts";
import { dial, localServer, tcpServer } from "../../support/loopback.ts";

async function askLaptop(header) {
  const stream = await dial(
    await tcpServer(
      (socket) =>
        void serveAgentStream(
          socket,
          () => undefined,
          () => {},
        ),
    ),
  );
  onTestFinished(() => void stream.destroy());
  writeStreamHeader(stream, header);
  return waitForConfirmation(stream);
}

test("an agent cannot make the laptop dial an address", async () => {
  const header = { type: "dial", host: "127.0.0.1", port: await localServer(), confirm: true };
  await expect(askLaptop(header)).rejects.toMatchObject({ code: "forbidden" });
});

test("an unknown route is refused so that its request goes to the pods", async () => {
  await expect(askLaptop({ type: "route", id: "gone" })).rejects.toMatchObject({ code: "laptop-gone" });
});

test.each([
  ["Products", "products.shop.svc.corp.test"],
  ["kafka.db", "kafka.db.svc.corp.test"],
  ["kafka-0.kafka.db", "kafka-0.kafka.db.svc.corp.test"],
  ["mongo-0.mongo", "mongo-0.mongo.shop.svc.corp.test"],
  ["any.other.svc", "any.other.svc.corp.test"],
  ["example.com", "example.com"],
  ["rooted.", "rooted."],
  ["10.0.0.1", "10.0.0.1"],
  ["fd00::1", "fd00::1"],
])("the proxy reads %s as %s", (typed, full) => {
  const entries = [
    { name: "kafka", namespace: "db", ports: [], pods: ["kafka-0"] },
    { name: "mongo", namespace: "shop", ports: [], pods: ["mongo-0"] },
  ];
  expect(qualifyHostName(typed, { namespace: "shop", clusterDomain: "corp.test", entries })).toBe(full);
});
