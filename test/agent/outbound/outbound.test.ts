import { describe, expect, test } from "vitest";
import { mayDial, OutboundDialer } from "../../../src/agent/outbound/outbound.ts";

describe("dialling for a laptop", () => {
  test("loopback and link-local addresses are refused in every spelling", () => {
    const refused = ["127.0.0.1", "127.9.9.9", "0.0.0.0", "169.254.169.254", "::1", "::", "fe80::1%eth0"];
    const mapped = ["::ffff:127.0.0.1", "::ffff:a9fe:a9fe", "fd00:ec2::254"];
    expect([...refused, ...mapped].filter(mayDial)).toEqual([]);
    expect(["10.96.0.1", "192.168.1.4", "fd00::5", "::ffff:10.0.0.1"].every(mayDial)).toBe(true);
  });

  test("a name that resolves to a forbidden address is refused before anything is dialled", async () => {
    const dialled = [];
    const network = { resolve: async () => ["169.254.169.254"], connect: async (to) => dialled.push(to) };
    await expect(new OutboundDialer(network, "cluster.local").connect("alias.shop", 80)).rejects.toMatchObject({
      code: "forbidden",
    });
    expect(dialled).toEqual([]);
  });
});
