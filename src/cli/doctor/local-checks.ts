// Checks of this machine: the hosts file, the resolver, proxy variables and local ports.

import { lookup } from "node:dns/promises";
import { once } from "node:events";
import { existsSync, statSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { HOSTS } from "hosts-etc";
import { SYSTEM_PATH } from "../../helper/index.ts";
import { readHosts } from "../../shared/host/hosts-file.ts";
import { dialLocal } from "../../shared/host/local-server.ts";
import type { ConnectionStatus } from "../../shared/protocol/daemon/api.ts";
import { inLoopbackRange } from "../../shared/protocol/helper/addresses.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
import { messageOf } from "../../shared/util/errors.ts";
import { type Check, type Finding, failed, findingsOrOk, ok, warning } from "./doctor.ts";

const PROXY_VARIABLES = ["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"];
const MAX_NAMES_SHOWN = 5;

export const names: Check = {
  name: "names",
  async run({ connection, inputs: { hostsFile, env } }) {
    if (!connection) return [checkHostsWritable(hostsFile ?? HOSTS)];
    const { hosts, socks } = connection.status;
    if (hosts.problem) return [failed(hosts.problem, `Meanwhile, names work through the proxy at ${socks}.`)];
    if (!hosts.published) {
      return [
        warning(`They work only through the proxy at ${socks}.`, "To publish them, run `sudo devtunnel connect`."),
      ];
    }
    const left = hosts.skipped.map(({ name, reason }) => `${name} (${reason})`);
    return [
      (hostsFile ? undefined : await checkResolver()) ?? ok(`${hosts.count} are in ${hostsFile ?? HOSTS}.`),
      ...(left.length > 0
        ? [warning(`Left out: ${shortList(left)}.`, `Use a longer form, or the proxy at ${socks}.`)]
        : []),
      ...checkProxyVariables(env, connection.status),
    ];
  },
};

export const localPorts: Check = {
  name: "local-ports",
  async run({ connection }) {
    if (!connection) return [await checkLoopbackListener(), ...(lacksFirewall() ? [NO_FIREWALL] : [])];
    const { socks, hosts, intercepts } = connection.status;
    const { hostname, port } = new URL(`socks5://${socks}`);
    const toProxy = await dialLocal({ host: hostname, port: Number(port) }).then(
      (socket) => socket.destroy(),
      ignoreError("connecting to the proxy"),
    );
    const idle = intercepts.filter(({ listening }) => !listening);
    return findingsOrOk(
      [
        ...(toProxy
          ? []
          : [failed(`The proxy at ${socks} takes no connections.`, "Check your firewall's rules for loopback.")]),
        ...idle.map(({ to, service, port }) =>
          failed(
            `Nothing listens on ${to}, so your requests to ${service}:${port} fail.`,
            "Start your server, or intercept again with another --to.",
          ),
        ),
        ...(hosts.warning ? [warning(hosts.warning)] : []),
      ],
      `${["The proxy", ...new Set(intercepts.map(({ to }) => to))].join(" and ")} take${intercepts.length > 0 ? "" : "s"} connections.`,
    );
  },
};

const NO_FIREWALL = warning(
  "Neither nft nor iptables is installed, so while names are published your servers cannot bind 0.0.0.0 on a Service's port.",
  "Install nftables, or bind 127.0.0.1.",
);

function checkHostsWritable(path: string): Finding {
  const consequence = "Names will work only through the proxy.";
  if (readHosts(path).includes("\0")) return warning(`${path} is saved as UTF-16. ${consequence}`, "Save it as UTF-8.");
  const mode = statSync(path, { throwIfNoEntry: false })?.mode ?? 0o644;
  if ((mode & 0o222) === 0) return warning(`${path} is read-only. ${consequence}`, "Make it writable for root.");
  return ok(`None are published, since you are not connected. They will go in ${path}.`);
}

/** Asks the system's resolver, as any program would, for one of the names in the hosts file. */
async function checkResolver(): Promise<Finding | undefined> {
  const lines = readHosts(HOSTS)
    .split("\n")
    .map((line) => line.trim().split(/\s+/));
  const [address, name] = lines.find(([first = ""]) => inLoopbackRange(first)) ?? [];
  if (!name) return undefined;
  const found = (await lookup(name, 4).catch(ignoreError("resolving a cluster name")))?.address;
  if (found === address) return undefined;
  return failed(
    `${HOSTS} gives ${name} the address ${address}, but this machine resolves it to ${found ?? "nothing"}.`,
    "Let the resolver read that file first (on Linux, `hosts: files …` in /etc/nsswitch.conf), and flush its cache.",
  );
}

function checkProxyVariables(env: NodeJS.ProcessEnv, { socks, namespace }: ConnectionStatus): Finding[] {
  const variable = PROXY_VARIABLES.find((name) => env[name] && !env[name].includes(socks));
  const exempt = (env.no_proxy ?? env.NO_PROXY ?? "").split(",").map((entry) => entry.trim().replace(/^\./, ""));
  if (!variable || exempt.includes("*") || exempt.includes(namespace)) return [];
  const message = `${variable} is set, so curl and many others send cluster names to that proxy.`;
  return [warning(message, `Add .${namespace} and .svc to no_proxy.`)];
}

async function checkLoopbackListener(): Promise<Finding> {
  const server = createServer();
  try {
    await once(server.listen(0, "127.0.0.1"), "listening");
    return ok("A port on 127.0.0.1 can be opened for the proxy.");
  } catch (error) {
    return failed(
      `No port on 127.0.0.1 can be opened: ${messageOf(error)}.`,
      "Check that the loopback interface is up.",
    );
  } finally {
    server.close();
  }
}

function lacksFirewall(): boolean {
  const has = (program: string): boolean => SYSTEM_PATH.split(":").some((folder) => existsSync(join(folder, program)));
  return process.platform === "linux" && !has("nft") && !has("iptables");
}

function shortList(items: string[]): string {
  const more = items.length - MAX_NAMES_SHOWN;
  return items.slice(0, MAX_NAMES_SHOWN).join(", ") + (more > 0 ? `, and ${more} more` : "");
}
