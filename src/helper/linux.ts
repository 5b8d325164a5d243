import { LISTENER_ADDRESS, LOOPBACK_RANGE, MARKER_RANGE } from "../shared/protocol/helper/addresses.ts";
import type { Redirect } from "../shared/protocol/helper/api.ts";
import type { Firewall, Platform, SystemCommand } from "./platform.ts";

// Both firewalls do the same. All TCP to our range goes to the gate; what is listed gets its marker as the source;
// what arrives without a marker is rejected, or it would reach whatever listens on 0.0.0.0. A packet that connection
// tracking disowns is not translated, and is dropped because the answer to it would reset a sound connection.

function nftMap(name: string, key: string, elements: string[]): string {
  const listed = elements.length > 0 ? `elements = {\n${elements.join(",\n")}\n}` : "";
  return `map ${name} {\ntype ${key} : ipv4_addr\n${listed}\n}`;
}

function nftTable(gatePort: number, redirects: readonly Redirect[]): string {
  const ports = redirects.flatMap(({ address, port, marker }) => (port ? `${address} . ${port} : ${marker}` : []));
  const whole = redirects.flatMap(({ address, port, marker }) => (port ? [] : `${address} : ${marker}`));
  // Adding the table first makes deleting it safe, and the file is one transaction.
  return `add table ip devtunnel
delete table ip devtunnel
table ip devtunnel {
  ${nftMap("ports", "ipv4_addr . inet_service", ports)}
  ${nftMap("whole", "ipv4_addr", whole)}
  chain output {
    type nat hook output priority -110;
    ip daddr ${LOOPBACK_RANGE} meta l4proto tcp dnat to ${LISTENER_ADDRESS}:${gatePort}
  }
  chain postrouting {
    type nat hook postrouting priority 90;
    ip daddr ${LISTENER_ADDRESS} meta l4proto tcp snat to ct original ip daddr . ct original proto-dst map @ports
    ip daddr ${LISTENER_ADDRESS} meta l4proto tcp snat to ct original ip daddr map @whole
  }
  chain input {
    type filter hook input priority -10;
    ip daddr ${LOOPBACK_RANGE} ct state invalid drop
    ip daddr ${LISTENER_ADDRESS} ip saddr ${MARKER_RANGE} tcp dport ${gatePort} accept
    ip daddr ${LOOPBACK_RANGE} meta l4proto tcp reject with tcp reset
    ip daddr ${LOOPBACK_RANGE} reject
  }
}
`;
}

const nft: Firewall = {
  name: "nft",
  load: (gatePort, redirects) => [{ argv: ["nft", "-f", "/dev/stdin"], input: nftTable(gatePort, redirects) }],
  dryRun: (gatePort, redirects) => ({
    argv: ["nft", "--check", "-f", "/dev/stdin"],
    input: nftTable(gatePort, redirects),
  }),
  check: { argv: ["nft", "list", "table", "ip", "devtunnel"] },
  unload: [{ argv: ["nft", "delete", "table", "ip", "devtunnel"] }],
};

/** Our chain for each hook is `DEVTUNNEL-<hook>`. The last is loaded first, so it tells whether any is there. */
const HOOKS = [
  { table: "filter", hook: "INPUT" },
  { table: "nat", hook: "POSTROUTING" },
  { table: "nat", hook: "OUTPUT" },
];

function iptablesChains(gatePort: number, redirects: readonly Redirect[]): string {
  const markers = redirects.map(({ address, port, marker }) => {
    const original = `--ctorigdst ${address}${port ? ` --ctorigdstport ${port}` : ""}`;
    return `-A DEVTUNNEL-POSTROUTING -p tcp -m conntrack ${original} -j SNAT --to-source ${marker}\n`;
  });
  // Declaring a chain empties it.
  return `*nat
:DEVTUNNEL-OUTPUT - [0:0]
:DEVTUNNEL-POSTROUTING - [0:0]
-A DEVTUNNEL-OUTPUT -p tcp -j DNAT --to-destination ${LISTENER_ADDRESS}:${gatePort}
${markers.join("")}COMMIT
*filter
:DEVTUNNEL-INPUT - [0:0]
-A DEVTUNNEL-INPUT -m conntrack --ctstate INVALID -j DROP
-A DEVTUNNEL-INPUT -d ${LISTENER_ADDRESS} -s ${MARKER_RANGE} -p tcp --dport ${gatePort} -j ACCEPT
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
  load: (gatePort, redirects) => [
    { argv: ["iptables-restore", "-w", "--noflush"], input: iptablesChains(gatePort, redirects) },
    ...HOOKS.map(({ table, hook }) => ({ ...jump("-I", table, hook), unless: jump("-C", table, hook) })),
  ],
  check: inTable("nat", "-S", "DEVTUNNEL-OUTPUT"),
  unload: HOOKS.flatMap(({ table, hook }) => [
    jump("-D", table, hook),
    inTable(table, "-F", `DEVTUNNEL-${hook}`),
    inTable(table, "-X", `DEVTUNNEL-${hook}`),
  ]),
};

/** All of 127.0.0.0/8 is local already, and the resolvers notice a new hosts file by themselves. */
export const linux: Platform = { firewalls: [nft, iptables], flushDnsCache: [] };
