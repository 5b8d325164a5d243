import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import fc from "fast-check";
import { expect, test } from "vitest";
import { parseTcpTable } from "../../../../src/cli/intercept/callers/pod-sockets.ts";
import { listen } from "../../../support/loopback.ts";
import { needs } from "../../../support/platform.ts";

test("finds a real connection in the kernel's table", async () => {
  needs("/proc");
  const local = { address: "127.0.0.1", port: await listen(createServer()) };
  const client = connect(local.port, local.address);
  await once(client, "connect");
  const remote = { address: "127.0.0.1", port: client.localPort };
  expect(parseTcpTable(readFileSync("/proc/net/tcp", "utf8"))).toContainEqual({ local, remote, state: "established" });
  client.destroy();
});

test("writes IPv6 addresses, and IPv4 ones within them, as Kubernetes does", () => {
  const row = "   1: 0000000000000000FFFF00000500F40A:1F90 000000FD000000000000000005000000:C350 02 0 0\n";
  expect(parseTcpTable(row)).toEqual([
    { local: { address: "10.244.0.5", port: 8080 }, remote: { address: "fd00::5", port: 50000 }, state: "connecting" },
  ]);
});

test.each([
  ["01:00000063 00000000", "connecting"],
  ["01:00000032 00000000", "stalled"],
  ["01:000000C0 00000001", "stalled"],
])("a dialling socket with the timer and resends %s is %s", (timer, state) => {
  const row = `   0: 0500F40A:C350 0A00600A:0050 02 00000001:00000000 ${timer}  1000        0 71234 2`;
  expect(parseTcpTable(row)).toMatchObject([{ state }]);
});

test("reads any row among any other text", () => {
  const hex = (address, port) =>
    `${Buffer.from(address.split(".").map(Number)).reverse().toString("hex")}:${port.toString(16).padStart(4, "0")}`.toUpperCase();
  fc.assert(
    fc.property(fc.ipV4(), fc.nat(65535), fc.string(), (address, port, noise) => {
      const end = { address, port };
      expect(parseTcpTable(`${noise}\n 7: ${hex(address, port)} ${hex(address, port)} 06 \n${noise}`)).toEqual([
        { local: end, remote: end, state: "closing" },
      ]);
    }),
    { seed: 1 },
  );
});
