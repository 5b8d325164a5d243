import type { Redirect } from "../shared/protocol/helper/api.ts";

export interface SystemCommand {
  argv: readonly [program: string, ...args: string[]];
  input?: string;
  /** Skips the command if this one succeeds. */
  unless?: SystemCommand;
}

/** Sends each redirect to the daemon's listener, from its marker, and rejects all else in our range. */
export interface Firewall {
  name: string;
  /** Replaces our rules, whether or not they exist. Open connections live on. */
  load(gatePort: number, redirects: readonly Redirect[]): SystemCommand[];
  /** Succeeds if `load` would, and changes nothing. */
  dryRun?(gatePort: number, redirects: readonly Redirect[]): SystemCommand;
  /** Succeeds if anything of ours is loaded. */
  check: SystemCommand;
  /** All of them run, whichever fail. */
  unload: SystemCommand[];
}

/** For a system on which a loopback address must be added before it can be bound. */
export interface LoopbackAliases {
  present(): string[];
  add(address: string): SystemCommand;
  remove(address: string): SystemCommand;
}

export interface Platform {
  /** In order of preference. */
  firewalls: Firewall[];
  aliases?: LoopbackAliases;
  /** Makes the resolver read the hosts file again. */
  flushDnsCache: SystemCommand[];
}
