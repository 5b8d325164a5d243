import { LISTENER_ADDRESS, LOOPBACK_RANGE, MARKER_RANGE } from "../shared/protocol/helper/addresses.ts";
import type { Redirect } from "../shared/protocol/helper/api.ts";
import type { Firewall, Platform, SystemCommand } from "./platform.ts";

// The firewall rules for Linux, for nftables and for iptables. Both versions do the same:
// - All TCP connections to our loopback range are redirected to the daemon's listener.
// - A connection to a known address and port gets that destination's marker as its source address.
// - A connection without a marker is rejected. It would otherwise reach a local server that listens on 0.0.0.0.
// - A packet that conntrack marks as invalid is dropped. It is not translated, and the kernel's reply to it would reset
// a healthy connection.

function nftMap(name: string, key: string, elements: string[]): string {
  const listed = elements.length > 0 ? `elements = {\n${elements.join(",\n")}\n}` : "";
  return `map ${name} {\ntype ${key} : ipv4_addr\n${listed}\n}`;
}

function nftTable(listenerPort: number, redirects: readonly Redirect[]): string {
  const ports = redirects.flatMap(({ address, port, marker }) => (port ? `${address} . ${port} : ${marker}` : []));
  const whole = redirects.flatMap(({ address, port, marker }) => (port ? [] : `${address} : ${marker}`));
  // Deleting a table that does not exist is an error, so it is added first. nft applies the file as one transaction.
  return `add table ip devtunnel
delete table ip devtunnel
table ip devtunnel {
  ${nftMap("ports", "ipv4_addr . inet_service", ports)}
  ${nftMap("whole", "ipv4_addr", whole)}
  chain output {
    type nat hook output priority -110;
    ip daddr ${LOOPBACK_RANGE} meta l4proto tcp dnat to ${LISTENER_ADDRESS}:${listenerPort}
  }
  chain postrouting {
    type nat hook postrouting priority 90;
    ip daddr ${LISTENER_ADDRESS} meta l4proto tcp snat to ct original ip daddr . ct original proto-dst map @ports
    ip daddr ${LISTENER_ADDRESS} meta l4proto tcp snat to ct original ip daddr map @whole
  }
  chain input {
    type filter hook input priority -10;
    ip daddr ${LOOPBACK_RANGE} ct state invalid drop
    ip daddr ${LISTENER_ADDRESS} ip saddr ${MARKER_RANGE} tcp dport ${listenerPort} accept
    ip daddr ${LOOPBACK_RANGE} meta l4proto tcp reject with tcp reset
    ip daddr ${LOOPBACK_RANGE} reject
  }
}
`;
}

const nft: Firewall = {
  name: "nft",
  load: (listenerPort, redirects) => [{ argv: ["nft", "-f", "/dev/stdin"], input: nftTable(listenerPort, redirects) }],
  dryRun: (listenerPort, redirects) => ({
    argv: ["nft", "--check", "-f", "/dev/stdin"],
    input: nftTable(listenerPort, redirects),
  }),
  check: { argv: ["nft", "list", "table", "ip", "devtunnel"] },
  unload: [{ argv: ["nft", "delete", "table", "ip", "devtunnel"] }],
};

/**
 * Our chain for each hook is named `DEVTUNNEL-<hook>`. The chain for OUTPUT is created first and removed last, so its
 * presence shows whether any of our rules are loaded.
 */
const HOOKS = [
  { table: "filter", hook: "INPUT" },
  { table: "nat", hook: "POSTROUTING" },
  { table: "nat", hook: "OUTPUT" },
];

function iptablesChains(listenerPort: number, redirects: readonly Redirect[]): string {
  const markers = redirects.map(({ address, port, marker }) => {
    const original = `--ctorigdst ${address}${port ? ` --ctorigdstport ${port}` : ""}`;
    return `-A DEVTUNNEL-POSTROUTING -p tcp -m conntrack ${original} -j SNAT --to-source ${marker}\n`;
  });
  // Declaring a chain empties it.
  return `*nat
:DEVTUNNEL-OUTPUT - [0:0]
:DEVTUNNEL-POSTROUTING - [0:0]
-A DEVTUNNEL-OUTPUT -p tcp -j DNAT --to-destination ${LISTENER_ADDRESS}:${listenerPort}
${markers.join("")}COMMIT
*filter
:DEVTUNNEL-INPUT - [0:0]
-A DEVTUNNEL-INPUT -m conntrack --ctstate INVALID -j DROP
-A DEVTUNNEL-INPUT -d ${LISTENER_ADDRESS} -s ${MARKER_RANGE} -p tcp --dport ${listenerPort} -j ACCEPT
-A DEVTUNNEL-INPUT -p tcp -j REJECT --reject-with tcp-reset
-A DEVTUNNEL-INPUT -j REJECT
COMMIT
`;
}

function inTable(table: string, ...args: string[]): SystemCommand {
  return { argv: ["iptables", "-w", "-t", table, ...args] };
}

function jump(action: "-C" | "-I" | "-D", table: string, hook: string): SystemCommand {
  return inTable(table, action, hook, "-d", LOOPBACK_RANGE, "-j", `DEVTUNNEL-${hook}`);
}

const iptables: Firewall = {
  name: "iptables",
  load: (listenerPort, redirects) => [
    { argv: ["iptables-restore", "-w", "--noflush"], input: iptablesChains(listenerPort, redirects) },
    ...HOOKS.map(({ table, hook }) => ({ ...jump("-I", table, hook), unless: jump("-C", table, hook) })),
  ],
  check: inTable("nat", "-S", "DEVTUNNEL-OUTPUT"),
  unload: HOOKS.flatMap(({ table, hook }) => [
    jump("-D", table, hook),
    inTable(table, "-F", `DEVTUNNEL-${hook}`),
    inTable(table, "-X", `DEVTUNNEL-${hook}`),
  ]),
};

/**
 * Linux needs no aliases, since all of 127.0.0.0/8 is local. Its resolvers notice a changed hosts file by themselves.
 */
export const linux: Platform = { firewalls: [nft, iptables], flushDnsCache: [] };
