import { execFile } from "node:child_process";
import { once } from "node:events";
import { readdir, readFile, readlink } from "node:fs/promises";
import { type AddressInfo, createServer, isIPv6, type Socket } from "node:net";
import { basename } from "node:path";
import { promisify } from "node:util";
import { codeOf, messageOf, UserError } from "../util/errors.ts";
import { hostAndPort } from "./host-and-port.ts";

export interface BoundPort {
  address: string;
  port: number;
  close(): void;
}

export type PortBinder = (address: string, port: number) => Promise<BoundPort>;

const BACKLOG = 4096;
/** What binding `::1` gives on a machine without IPv6. */
const NO_SUCH_ADDRESS = ["EADDRNOTAVAIL", "EAFNOSUPPORT", "EPROTONOSUPPORT"];
const FREE_PORT_TRIES = 5;

/** `accept` gets paused sockets that allow half-close. Closing leaves them open. */
export function tcpBinder(accept: (socket: Socket) => void): PortBinder {
  return async (address, port) => {
    const server = createServer({ allowHalfOpen: true, noDelay: true, pauseOnConnect: true }, (socket) =>
      accept(socket.on("error", () => {})),
    );
    await once(server.listen({ host: address, port, ipv6Only: isIPv6(address), backlog: BACKLOG }), "listening");
    // Running out of descriptors fails one accept, and must not end the process.
    server.on("error", () => {});
    return { address, port: (server.address() as AddressInfo).port, close: () => void server.close() };
  };
}

/**
 * Binds one port on all the addresses, or on none. Port 0 is one that is free on all of them.
 * `localhost` is both loopback addresses, so that no other program answers for it in the other family.
 */
export async function bindAll(
  addresses: string[],
  port: number,
  transport: PortProtocol,
  bind: PortBinder,
): Promise<BoundPort[]> {
  const wanted = [...new Set(addresses.flatMap((each) => (each === "localhost" ? ["127.0.0.1", "::1"] : each)))].sort();
  for (let tries = 1; ; tries++) {
    const bound: BoundPort[] = [];
    try {
      for (const address of wanted) {
        const at = bound[0]?.port ?? port;
        try {
          bound.push(await bind(address, at));
        } catch (error) {
          const isOptional = address === "::1" && !addresses.includes(address);
          if (isOptional && NO_SUCH_ADDRESS.includes(codeOf(error) ?? "")) continue;
          throw await bindError(error, address, at, transport);
        }
      }
      return bound;
    } catch (error) {
      for (const each of bound) each.close();
      if (port !== 0 || codeOf(error) !== "EADDRINUSE" || tries === FREE_PORT_TRIES) throw error;
    }
  }
}

export async function bindError(
  cause: unknown,
  address: string,
  port: number,
  transport: PortProtocol,
): Promise<Error> {
  const code = codeOf(cause);
  const failure = (why: string, hint?: string): UserError =>
    new UserError(`Cannot listen on ${hostAndPort(address, port)}: ${why}.`, { hint, code, cause });
  if (code === "EADDRINUSE") {
    const holder = (await describePortOwner(port, transport)) ?? "another program";
    return failure(`${holder} holds that port`, "End it, or choose another local port.");
  }
  if (code === "EACCES") return failure("this user may not", "Choose a local port from 1024 up.");
  return failure(code === "EADDRNOTAVAIL" ? "this machine has no such address" : messageOf(cause));
}

export type PortProtocol = "tcp" | "udp";

const LOOKUP_TIMEOUT_MS = 3000;
const MAX_NAME_LENGTH = 60;
/** The states in Linux's tables of a listening TCP socket and of a bound UDP one. */
const LISTENING_STATE = { tcp: "0A", udp: "07" };

/** Who holds a local port, such as `nginx (pid 812)`. Nothing if that cannot be found out. */
export async function describePortOwner(port: number, transport: PortProtocol): Promise<string | undefined> {
  const look =
    process.platform === "linux" ? ownerFromProc : process.platform === "win32" ? ownerFromNetstat : ownerFromLsof;
  return look(port, transport).catch(() => undefined);
}

async function ownerFromProc(port: number, transport: PortProtocol): Promise<string | undefined> {
  const tables = await Promise.all([transport, `${transport}6`].map((name) => textOf(`/proc/net/${name}`)));
  const ending = `:${port.toString(16).toUpperCase().padStart(4, "0")}`;
  const sockets = tables
    .flatMap((table) => table.split("\n"))
    .map((row) => row.trim().split(/\s+/))
    .filter((cells) => cells[1]?.endsWith(ending) && cells[3] === LISTENING_STATE[transport])
    .map((cells) => ({ uid: Number(cells[7]), link: `socket:[${cells[9]}]` }));
  if (!sockets[0]) return undefined;
  for (const pid of (await readdir("/proc")).filter((name) => /^\d+$/.test(name))) {
    const descriptors = await readdir(`/proc/${pid}/fd`).catch(() => []);
    const links = await Promise.all(descriptors.map((fd) => readlink(`/proc/${pid}/fd/${fd}`).catch(() => "")));
    if (!sockets.some(({ link }) => links.includes(link))) continue;
    // Only the first word: arguments may hold secrets. One with spaces is a title that the program gave itself.
    const [program = ""] = (await textOf(`/proc/${pid}/cmdline`)).split("\0");
    return `${(program.includes(" ") ? program : basename(program)).slice(0, MAX_NAME_LENGTH)} (pid ${pid})`;
  }
  // Other users' descriptors cannot be read.
  const { uid } = sockets[0];
  const user = new RegExp(`^([^:\\n]+):[^:]*:${uid}:`, "m").exec(await textOf("/etc/passwd"))?.[1];
  return `a process of the user ${user ?? uid}`;
}

/** Untested on macOS. */
async function ownerFromLsof(port: number, transport: PortProtocol): Promise<string | undefined> {
  const which = transport === "tcp" ? [`-iTCP:${port}`, "-sTCP:LISTEN"] : [`-iUDP:${port}`];
  const [, pid, name] = /^p(\d+)\nc(.*)$/m.exec(await outputOf("lsof", ["-nP", "-Fpc", ...which])) ?? [];
  return pid && `${name} (pid ${pid})`;
}

/** Untested on Windows. A listener is told by its missing peer, since the word for its state is translated. */
async function ownerFromNetstat(port: number, transport: PortProtocol): Promise<string | undefined> {
  const row = new RegExp(String.raw`^\s*${transport}\s+\S+:${port}\s+\S+:[0*]\s.*?(\d+)\s*$`, "im");
  const pid = row.exec(await outputOf("netstat", ["-ano"]))?.[1];
  if (!pid) return undefined;
  const name = /^"([^"]+)"/.exec(await outputOf("tasklist", ["/fi", `PID eq ${pid}`, "/fo", "csv", "/nh"]))?.[1];
  return `${name ?? "a process"} (pid ${pid})`;
}

function textOf(path: string): Promise<string> {
  return readFile(path, "utf8").catch(() => "");
}

async function outputOf(program: string, argv: string[]): Promise<string> {
  return (await promisify(execFile)(program, argv, { timeout: LOOKUP_TIMEOUT_MS, windowsHide: true })).stdout;
}
