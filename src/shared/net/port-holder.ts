import { execFile } from "node:child_process";
import { readdir, readFile, readlink } from "node:fs/promises";
import { basename } from "node:path";
import { promisify } from "node:util";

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
