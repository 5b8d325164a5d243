import { connect, createServer } from "node:net";
import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { linux } from "../../src/helper/linux.ts";
import { macos } from "../../src/helper/macos.ts";
import { windows } from "../../src/helper/windows.ts";
import { listen } from "../support/loopback.ts";
import { needs } from "../support/platform.ts";
import { ORIGINAL, runningHelper } from "./running-helper.ts";

const lines = [{ address: "127.77.0.2", names: ["web.shop"] }];

async function claimed(platform, options) {
  const helper = await runningHelper(platform, options);
  const daemon = helper.connectClient();
  return { ...helper, daemon, ...(await daemon.call("claim", {})) };
}

test("everything is undone when the claiming connection ends", async () => {
  const { daemon, firewall, hosts, commands, exited } = await claimed(linux);
  await daemon.call("publish", { lines });
  expect(firewall).toBe("nft");
  expect(hosts()).toContain("127.77.0.2\tweb.shop\n");
  daemon.close();
  await exited;
  expect(hosts()).toBe(ORIGINAL);
  expect(commands.at(-1)).toBe("nft delete table ip devtunnel");
});

test("a helper that nobody claims exits when its last client disconnects", async () => {
  const { connectClient, exited } = await runningHelper(linux);
  const command = connectClient();
  expect(await command.call("state", {})).toEqual({ uid: 1000, claimed: false, stopping: false });
  command.close();
  await exited;
});

test("a second connection can neither claim nor control the helper, and closing it changes nothing", async () => {
  const { daemon, connectClient } = await claimed(linux);
  const other = connectClient();
  await expect(other.call("claim", {})).rejects.toThrow("already serves");
  await expect(other.call("publish", { lines })).rejects.toThrow("Only the connection that claimed");
  await expect(other.call("release", {})).rejects.toThrow("Only the connection that claimed");
  other.close();
  expect(await daemon.call("publish", { lines })).toEqual({ taken: [] });
});

test("invalid names, and addresses outside devtunnel's range, are refused", async () => {
  const { daemon, hosts, commands } = await claimed(linux);
  const refused = (call) => expect(call).rejects.toMatchObject({ code: "invalid-message" });
  commands.length = 0;
  for (const name of ["localhost", "a.localhost", "a\n10.0.0.1 b", "a\n", "a b", "a#", "", "-a", "a".repeat(64)]) {
    await refused(daemon.call("publish", { lines: [{ address: "127.77.0.2", names: [name] }] }));
  }
  for (const address of ["127.0.0.1", "10.0.0.1", "127.77.0.1", "127.77.200.1", "127.77.0.2 x", "127.77.0.2\n"]) {
    await refused(daemon.call("publish", { lines: [{ address, names: ["web"] }] }));
    await refused(daemon.call("alias", { addresses: [address] }));
    await refused(daemon.call("relay", { relays: [{ address, port: 80, to: 8000 }] }));
    await refused(daemon.call("redirect", { gatePort: 1, redirects: [{ address, marker: "127.77.128.1" }] }));
  }
  await refused(daemon.call("redirect", { gatePort: 1, redirects: [{ address: "127.77.0.2", marker: "}; flush" }] }));
  expect([hosts(), commands]).toEqual([ORIGINAL, []]);
});

test("a stale block and stale rules are removed at the start", async () => {
  const stale = `${ORIGINAL}# region devtunnel\n127.77.0.2\tweb\n# end region\n`;
  const { removedLeftovers, hosts } = await runningHelper(linux, { hosts: stale, failing: /^iptables/ });
  expect(removedLeftovers).toEqual([expect.stringContaining("the block of cluster names"), "devtunnel's nft rules"]);
  expect(hosts()).toBe(ORIGINAL);
});

test("Linux falls back to iptables, and then to no firewall", async () => {
  const { firewall, commands } = await claimed(linux, { failing: /^nft| -C / });
  expect(firewall).toBe("iptables");
  expect(commands).toContain("iptables -w -t nat -I OUTPUT -d 127.77.0.0/16 -j DEVTUNNEL-OUTPUT");
  expect((await claimed(linux, { failing: /./ })).firewall).toBeUndefined();
});

test("macOS adds and removes only the aliases that changed, and flushes its resolver", async () => {
  let present = [];
  const { daemon, commands } = await claimed({ ...macos, aliases: { ...macos.aliases, present: () => present } });
  present = ["127.77.0.2", "127.77.0.3"];
  await daemon.call("alias", { addresses: ["127.77.0.3", "127.77.0.4"] });
  await daemon.call("publish", { lines });
  expect(commands.splice(0)).toEqual([
    "/sbin/ifconfig lo0 -alias 127.77.0.2",
    "/sbin/ifconfig lo0 alias 127.77.0.4 netmask 255.255.255.255",
    "/usr/bin/dscacheutil -flushcache",
    "/usr/bin/killall -HUP mDNSResponder",
  ]);
  present = ["127.77.0.4"];
  await daemon.call("release", {});
  expect(commands.at(-1)).toBe("/sbin/ifconfig lo0 -alias 127.77.0.4");
});

test("Windows needs only its resolver flushed", async () => {
  const { daemon, firewall, commands } = await claimed(windows);
  await daemon.call("alias", { addresses: ["127.77.0.2"] });
  await daemon.call("publish", { lines });
  expect([firewall, commands]).toEqual([undefined, [String.raw`C:\Windows\System32\ipconfig.exe /flushdns`]]);
});

test("a relay passes a half-close on, and a taken port is reported", async () => {
  needs("127.0.0.0/8");
  const { daemon } = await claimed(windows);
  const address = "127.77.0.2";
  const target = createServer({ allowHalfOpen: true }, (socket) => socket.pipe(socket));
  const to = await listen(target, { host: address });
  const relays = [18_080, to].map((port) => ({ address, port, to }));
  expect(await daemon.call("relay", { relays })).toEqual({ failures: [{ address, port: to, code: "EADDRINUSE" }] });
  expect(await text(connect(18_080, address).end("hello"))).toBe("hello");
});
