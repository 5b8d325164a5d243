import { networkInterfaces } from "node:os";
import { inLoopbackRange } from "../shared/protocol/helper/addresses.ts";
import type { Platform } from "./platform.ts";

/**
 * This has not been tested on macOS. It uses no firewall, because macOS lets a listener on one address share its port
 * with a listener on 0.0.0.0.
 */
export const macos: Platform = {
  firewalls: [],
  aliases: {
    present: () => (networkInterfaces().lo0 ?? []).map(({ address }) => address).filter(inLoopbackRange),
    add: (address) => ({ argv: ["/sbin/ifconfig", "lo0", "alias", address, "netmask", "255.255.255.255"] }),
    remove: (address) => ({ argv: ["/sbin/ifconfig", "lo0", "-alias", address] }),
  },
  flushDnsCache: [
    { argv: ["/usr/bin/dscacheutil", "-flushcache"] },
    { argv: ["/usr/bin/killall", "-HUP", "mDNSResponder"] },
  ],
};
