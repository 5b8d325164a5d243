import fc from "fast-check";
import { expect, test } from "vitest";
import { callersIn } from "../../src/router/old-connections.ts";

const row = (local, remote, state = "01") =>
  `   3: ${local} ${remote} ${state} 00000000:00000000 00:00000000 00000000  1000\n`;

test("only established connections from other addresses to the application's port count", () => {
  const table = [
    "  sl  local_address rem_address   st\n",
    row("00000000:1F90", "00000000:0000", "0A"),
    row("0500F40A:1F90", "0700F40A:C350"),
    row("0500F40A:1F90", "0500F40A:C351"),
    row("0500F40A:1F90", "0800F40A:C352", "06"),
    row("0500F40A:2382", "0900F40A:C353"),
    row("0000000000000000FFFF00000500F40A:1F90", "0000000000000000FFFF00000A00F40A:C354"),
    row("000000FD000000000000000005000000:1F90", "000000FD000000000000000007000000:C355"),
  ];
  expect(callersIn(table.join(""), 8080)).toEqual(["10.244.0.7", "10.244.0.10", "fd00::7"]);
});

test("any IPv4 caller's address is read back as it was", () => {
  const outside = fc.ipV4().filter((address) => !address.startsWith("127.") && address !== "10.244.0.5");
  const property = fc.property(outside, (address) => {
    const hex = Buffer.from(address.split(".").map(Number).reverse()).toString("hex").toUpperCase();
    expect(callersIn(row("0500F40A:1F90", `${hex}:C350`), 8080)).toEqual([address]);
  });
  fc.assert(property, { seed: 14 });
});
