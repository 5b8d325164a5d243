// The flags that shape a connection. `connect` loads this file before it starts the daemon, so keep its imports light.
import { InvalidArgumentError, Option } from "@commander-js/extra-typings";
import { flagGroup } from "../command.ts";

export const YES_FLAG = new Option("-y, --yes", "install a missing agent without asking");

/** The flags of the commands that connect first if there is no connection yet. */
export const CONNECTING_FLAGS = flagGroup("Connecting:", [
  new Option("--unprivileged", "do not use root; cluster names then work only through the proxy"),
  YES_FLAG,
]);

/** These shape the traffic that goes from this machine to the cluster. */
export const OUTBOUND_FLAGS = flagGroup("Outbound traffic:", [
  new Option("--inject-key", "add your key to HTTP requests that you send to cluster names"),
  new Option("--no-inject-key", "stop adding your key to those requests"),
  new Option("--socks-port <port>", "the local port of the SOCKS5 and HTTP proxy (default: as last time)").argParser(
    parsePort,
  ),
]);

function parsePort(text: string): number {
  if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= 65535) return Number(text);
  throw new InvalidArgumentError("Ports go from 1 to 65535.");
}
