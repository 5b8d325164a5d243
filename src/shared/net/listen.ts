// Binds local ports. When a port is taken, the error names the process that holds it.

import { execFile } from "node:child_process";
import { once } from "node:events";
import { readdir, readFile, readlink } from "node:fs/promises";
import { type AddressInfo, createServer, isIPv6, type Socket } from "node:net";
import { basename } from "node:path";
import { promisify } from "node:util";
import { ignoreError } from "../util/debug-log.ts";
import { codeOf, messageOf, UserError } from "../util/errors.ts";
import { hostAndPort } from "./host-and-port.ts";

const ignoreSocketError = ignoreError("serving a connection to a local port");

export interface BoundPort {
  address: string;
  port: number;
  close(): void;
}

export type PortBinder = (address: string, port: number) => Promise<BoundPort>;

const BACKLOG = 4096;
/** The errors with which binding `::1` fails on a machine without IPv6. */
const NO_SUCH_ADDRESS = ["EADDRNOTAVAIL", "EAFNOSUPPORT", "EPROTONOSUPPORT"];
const FREE_PORT_ATTEMPTS = 5;

/** `accept` receives paused sockets that allow half-close. Closing the port leaves accepted sockets open. */
export function tcpBinder(accept: (socket: Socket) => void): PortBinder {
  return async (address, port) => {
    const server = createServer({ allowHalfOpen: true, noDelay: true, pauseOnConnect: true }, (socket) =>
      accept(socket.on("error", ignoreSocketError)),
    );
    await once(server.listen({ host: address, port, ipv6Only: isIPv6(address), backlog: BACKLOG }), "listening");
    // Running out of descriptors fails one accept, and must not end the process.
    server.on("error", ignoreError("accepting a connection"));
    return { address, port: (server.address() as AddressInfo).port, close: () => void server.close() };
  };
}

/**
 * Binds one port on all the addresses, or on none. Port 0 picks a port that is free on all of them. `localhost` stands
 * for both loopback addresses, so that no other program can take the port in the other address family.
 */
export async function bindAll(
  addresses: string[],
  port: number,
  protocol: PortProtocol,
  bind: PortBinder,
): Promise<BoundPort[]> {
  const wanted = [...new Set(addresses.flatMap((each) => (each === "localhost" ? ["127.0.0.1", "::1"] : each)))].sort();
  for (let attempt = 1; ; attempt++) {
    const bound: BoundPort[] = [];
    try {
      for (const address of wanted) {
        const at = bound[0]?.port ?? port;
        try {
          bound.push(await bind(address, at));
        } catch (error) {
          const isOptional = address === "::1" && !addresses.includes(address);
          if (isOptional && NO_SUCH_ADDRESS.includes(codeOf(error) ?? "")) continue;
          throw await bindError(error, address, at, protocol);
        }
      }
      return bound;
    } catch (error) {
      for (const each of bound) each.close();
      if (port !== 0 || codeOf(error) !== "EADDRINUSE" || attempt === FREE_PORT_ATTEMPTS) throw error;
    }
  }
}

export async function bindError(cause: unknown, address: string, port: number, protocol: PortProtocol): Promise<Error> {
  const code = codeOf(cause);
  const failure = (reason: string, hint?: string): UserError =>
    new UserError(`Cannot listen on ${hostAndPort(address, port)}: ${reason}.`, { hint, code, cause });
  if (code === "EADDRINUSE") {
    const owner = (await describePortOwner(port, protocol)) ?? "another program";
    return failure(`${owner} holds that port`, "End it, or choose another local port.");
  }
  if (code === "EACCES") return failure("this user may not", "Choose a local port from 1024 up.");
  return failure(code === "EADDRNOTAVAIL" ? "this machine has no such address" : messageOf(cause));
}

type PortProtocol = "tcp" | "udp";

const LOOKUP_TIMEOUT_MS = 3000;
const MAX_NAME_LENGTH = 60;
/** The state codes in /proc/net of a listening TCP socket and of a bound UDP socket. */
const LISTENING_STATE = { tcp: "0A", udp: "07" };

/** Names the process that holds a local port, such as `nginx (pid 812)`. Returns undefined if that is unknown. */
async function describePortOwner(port: number, protocol: PortProtocol): Promise<string | undefined> {
  const findOwner =
    process.platform === "linux" ? ownerFromProc : process.platform === "win32" ? ownerFromNetstat : ownerFromLsof;
  return findOwner(port, protocol).catch(ignoreError("looking for the process that holds a port"));
}

async function ownerFromProc(port: number, protocol: PortProtocol): Promise<string | undefined> {
  const tables = await Promise.all([protocol, `${protocol}6`].map((name) => readOrEmpty(`/proc/net/${name}`)));
  const portSuffix = `:${port.toString(16).toUpperCase().padStart(4, "0")}`;
  const sockets = tables
    .flatMap((table) => table.split("\n"))
    .map((row) => row.trim().split(/\s+/))
    .filter((cells) => cells[1]?.endsWith(portSuffix) && cells[3] === LISTENING_STATE[protocol])
    .map((cells) => ({ uid: Number(cells[7]), link: `socket:[${cells[9]}]` }));
  if (!sockets[0]) return undefined;
  for (const pid of (await readdir("/proc")).filter((name) => /^\d+$/.test(name))) {
    // These reads fail for every process that has exited or belongs to another user, which is not worth logging.
    const descriptors = await readdir(`/proc/${pid}/fd`).catch(() => []);
    const links = await Promise.all(descriptors.map((fd) => readlink(`/proc/${pid}/fd/${fd}`).catch(() => "")));
    if (!sockets.some(({ link }) => links.includes(link))) continue;
    // Only the program is shown, because arguments may hold secrets. A value with spaces is a process title, not a
    // path.
    const [program = ""] = (await readOrEmpty(`/proc/${pid}/cmdline`)).split("\0");
    return `${(program.includes(" ") ? program : basename(program)).slice(0, MAX_NAME_LENGTH)} (pid ${pid})`;
  }
  // No process was found, as happens when it belongs to another user, whose descriptors we cannot read.
  const { uid } = sockets[0];
  const user = new RegExp(`^([^:\\n]+):[^:]*:${uid}:`, "m").exec(await readOrEmpty("/etc/passwd"))?.[1];
  return `a process of the user ${user ?? uid}`;
}

/** This has not been tested on macOS. */
async function ownerFromLsof(port: number, protocol: PortProtocol): Promise<string | undefined> {
  const selection = protocol === "tcp" ? [`-iTCP:${port}`, "-sTCP:LISTEN"] : [`-iUDP:${port}`];
  const [, pid, name] = /^p(\d+)\nc(.*)$/m.exec(await outputOf("lsof", ["-nP", "-Fpc", ...selection])) ?? [];
  return pid && `${name} (pid ${pid})`;
}

/**
 * This has not been tested on Windows. A listener is recognised by having no peer, because netstat translates the names
 * of states.
 */
async function ownerFromNetstat(port: number, protocol: PortProtocol): Promise<string | undefined> {
  const row = new RegExp(String.raw`^\s*${protocol}\s+\S+:${port}\s+\S+:[0*]\s.*?(\d+)\s*$`, "im");
  const pid = row.exec(await outputOf("netstat", ["-ano"]))?.[1];
  if (!pid) return undefined;
  const name = /^"([^"]+)"/.exec(await outputOf("tasklist", ["/fi", `PID eq ${pid}`, "/fo", "csv", "/nh"]))?.[1];
  return `${name ?? "a process"} (pid ${pid})`;
}

async function readOrEmpty(path: string): Promise<string> {
  return (await readFile(path, "utf8").catch(ignoreError(`reading ${path}`))) ?? "";
}

async function outputOf(program: string, argv: string[]): Promise<string> {
  return (await promisify(execFile)(program, argv, { timeout: LOOKUP_TIMEOUT_MS, windowsHide: true })).stdout;
}
