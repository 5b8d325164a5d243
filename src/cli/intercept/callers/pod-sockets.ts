import type { KubeClient } from "../../../shared/kube/client/client.ts";
import { hasStatus } from "../../../shared/kube/cluster.ts";
import { execInPod } from "../../../shared/kube/exec.ts";
import type { Pod } from "../../../shared/kube/objects.ts";
import { pause } from "../../../shared/util/async.ts";

export type ReadSockets = (pod: Pod) => Promise<TcpSocket[]>;

const READ_TIMEOUT_MS = 10_000;
/** A connection that is still there after this long is pooled, and not just a request in flight. */
const SECOND_READ_MS = 300;

/** Reads a pod's TCP sockets. Its containers share one network namespace, so any container that has `cat` will do. */
export async function readPodSockets(client: KubeClient, { metadata, spec }: Pod): Promise<TcpSocket[]> {
  const command = ["cat", "/proc/net/tcp", "/proc/net/tcp6"];
  const signal = AbortSignal.timeout(READ_TIMEOUT_MS);
  let failure: unknown = new Error(`No container of the pod ${metadata.name} shows its connections.`);
  for (const { name } of spec.containers) {
    try {
      const { stdout } = await execInPod(client, metadata.namespace, metadata.name, name, command, signal);
      if (stdout.includes("local_address")) return parseTcpTable(stdout);
    } catch (error) {
      if (signal.aborted)
        throw new Error(`The pod ${metadata.name} did not respond within ${READ_TIMEOUT_MS / 1000} s.`);
      if (hasStatus(error, 403)) throw error;
      failure = error;
    }
  }
  throw failure;
}

/** Reads the pod's sockets again after a moment, and returns those of `sockets` that are still there. */
export async function longLivedSockets(read: ReadSockets, pod: Pod, sockets: TcpSocket[]): Promise<TcpSocket[]> {
  if (sockets.length === 0) return [];
  const first = new Set(sockets.map((socket) => JSON.stringify(socket)));
  await pause(SECOND_READ_MS);
  return (await read(pod)).filter((socket) => first.has(JSON.stringify(socket)));
}

interface TcpEnd {
  address: string;
  port: number;
}

export interface TcpSocket {
  local: TcpEnd;
  remote: TcpEnd;
  /** A `stalled` socket is still connecting after more time than any cluster's network needs. */
  state: "established" | "connecting" | "stalled" | "listening" | "closing";
}

const END = "([0-9A-F]{8}|[0-9A-F]{32}):([0-9A-F]{4})";
/** After the state come the two queues, the running timer with the time that it has left, and the count of resends. */
const ROW = new RegExp(`^ *\\d+: ${END} ${END} ([0-9A-F]{2}) (?:\\S+ 01:([0-9A-F]+) ([0-9A-F]+))?`, "gm");
const STATES: Record<string, TcpSocket["state"]> = { "01": "established", "02": "connecting", "0A": "listening" };
/** The timer of a first SYN counts down from one second, in hundredths. */
const STALLED_BELOW = 75;
const IPV4_MAPPED = Buffer.from("00000000000000000000ffff", "hex");

/** Reads Linux's `/proc/net/tcp` and `tcp6`, as a little-endian machine writes them. Other lines are skipped. */
export function parseTcpTable(text: string): TcpSocket[] {
  return [...text.matchAll(ROW)].map((row) => {
    const [, local = "", localPort = "", remote = "", remotePort = "", code = "", left = "", resends = ""] = row;
    const state = STATES[code] ?? "closing";
    const hasWaited = Number.parseInt(resends, 16) > 0 || Number.parseInt(left, 16) < STALLED_BELOW;
    return {
      local: { address: addressOf(local), port: Number.parseInt(localPort, 16) },
      remote: { address: addressOf(remote), port: Number.parseInt(remotePort, 16) },
      state: state === "connecting" && hasWaited ? "stalled" : state,
    };
  });
}

/** Formats an address from the table in the way that Kubernetes writes it. */
function addressOf(hex: string): string {
  const bytes = Buffer.from(hex, "hex").swap32();
  if (bytes.length === 4 || bytes.subarray(0, 12).equals(IPV4_MAPPED)) return bytes.subarray(-4).join(".");
  const groups = bytes.toString("hex").match(/.{4}/g) ?? [];
  return new URL(`http://[${groups.join(":")}]`).hostname.slice(1, -1);
}
