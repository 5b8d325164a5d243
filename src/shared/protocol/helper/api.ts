// The calls that the daemon makes on the root helper. The helper does not trust the daemon, so these schemas are also
// its checks: only loopback addresses of our range and valid DNS names get through.
import * as v from "valibot";
import { Nothing } from "../../util/rpc.ts";
import { ADDRESSES_PER_HALF, isMarker, isNameAddress } from "./addresses.ts";

/** The folder of the helper's socket. The helper removes it last, so finding it without a helper means a crash. */
export const RUN_FOLDER = process.platform === "linux" ? "/run/devtunnel" : "/var/run/devtunnel";
export const HELPER_ADDRESS =
  process.platform === "win32" ? String.raw`\\.\pipe\devtunnel-helper` : `${RUN_FOLDER}/helper.sock`;

export const MAX_ADDRESSES = 10_000;
export const MAX_PORTS = 30_000;
/** Listeners are limited because each one takes a file descriptor. */
export const MAX_LISTENERS = 4096;
/** Windows reads no more than nine names on a line, and BSD no more than 1,024 bytes. */
const MAX_NAMES_PER_LINE = 4;

const LABEL = "[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?";
const DNS_NAME = new RegExp(`^${LABEL}(?:\\.${LABEL})*$`);

export function isDnsName(name: string): boolean {
  return name.length <= 253 && DNS_NAME.test(name);
}

export function isLocalhost(name: string): boolean {
  return name === "localhost" || name === "localhost.localdomain" || name.endsWith(".localhost");
}

const Port = v.pipe(v.number(), v.integer(), v.minValue(1), v.maxValue(65535));
const Address = v.pipe(v.string(), v.check(isNameAddress, "not an address for a cluster name"));
const Name = v.pipe(
  v.string(),
  v.check((name) => isDnsName(name) && !isLocalhost(name), "not a name that may be published"),
);

const HostLine = v.object({
  address: Address,
  names: v.pipe(v.array(Name), v.nonEmpty(), v.maxLength(MAX_NAMES_PER_LINE)),
});
export type HostLine = v.InferOutput<typeof HostLine>;

/** A redirect without a port covers every TCP port of the address that no earlier redirect names. */
const Redirect = v.object({
  address: Address,
  port: v.optional(Port),
  marker: v.pipe(v.string(), v.check(isMarker, "not a marker address")),
});
export type Redirect = v.InferOutput<typeof Redirect>;

/** A port that only root may bind. Its connections are relayed to the port `to` of the same address. */
const LowPortRelay = v.object({ address: Address, port: Port, to: Port });
export type LowPortRelay = v.InferOutput<typeof LowPortRelay>;

const LowPortFailure = v.object({ address: v.string(), port: v.number(), code: v.string() });
export type LowPortFailure = v.InferOutput<typeof LowPortFailure>;

/** Only the client that has called `claim` may make calls other than `state`. Each list replaces the previous one. */
export const HELPER_API = {
  state: {
    params: Nothing,
    result: v.object({ uid: v.number(), claimed: v.boolean(), stopping: v.optional(v.boolean()) }),
  },
  claim: { params: Nothing, result: v.object({ firewall: v.optional(v.string()) }) },
  /** Loads the firewall rules. `gatePort` is the port of the daemon's listener. */
  redirect: {
    params: v.object({ gatePort: Port, redirects: v.pipe(v.array(Redirect), v.maxLength(ADDRESSES_PER_HALF)) }),
    result: Nothing,
  },
  alias: { params: v.object({ addresses: v.pipe(v.array(Address), v.maxLength(MAX_ADDRESSES)) }), result: Nothing },
  relay: {
    params: v.object({ relays: v.pipe(v.array(LowPortRelay), v.maxLength(MAX_LISTENERS)) }),
    result: v.object({ failures: v.array(LowPortFailure) }),
  },
  publish: {
    params: v.object({ lines: v.pipe(v.array(HostLine), v.maxLength(MAX_ADDRESSES)) }),
    result: v.object({ taken: v.array(v.string()) }),
  },
  /** Responds once every change is undone. The helper then exits, which closes the connection. */
  release: { params: Nothing, result: Nothing },
};

/** The one line that `helper.js start UID` and `helper.js clean` print. */
export const HelperStartResult = v.union([v.object({ removed: v.array(v.string()) }), v.object({ error: v.string() })]);
export type HelperStartResult = v.InferOutput<typeof HelperStartResult>;
