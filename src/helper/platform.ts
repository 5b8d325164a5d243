import type { Redirect } from "../shared/protocol/helper/protocol.ts";

export interface Command {
  argv: readonly [program: string, ...args: string[]];
  input?: string;
  /** Skips the command if this one succeeds. */
  unless?: Command;
}

/** Sends each redirect to the daemon's listener, from its marker, and rejects all else in our range. */
export interface Firewall {
  name: string;
  /** Replaces our rules, whether or not they exist. Open connections live on. */
  load(gatePort: number, redirects: readonly Redirect[]): Command[];
  /** Succeeds if `load` would, and changes nothing. */
  rehearse?(gatePort: number, redirects: readonly Redirect[]): Command;
  /** Succeeds if anything of ours is loaded. */
  check: Command;
  /** All of them run, whichever fail. */
  unload: Command[];
}

/** For a system on which a loopback address must be added before it can be bound. */
export interface Aliases {
  present(): string[];
  add(address: string): Command;
  remove(address: string): Command;
}

export interface Platform {
  /** In order of preference. */
  firewalls: Firewall[];
  aliases?: Aliases;
  /** Makes the resolver read the hosts file again. */
  flushNames: Command[];
}
