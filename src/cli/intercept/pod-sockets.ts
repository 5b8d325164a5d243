import type { KubeClient } from "../../shared/kube/client/client.ts";
import { hasStatus } from "../../shared/kube/cluster.ts";
import { execInPod } from "../../shared/kube/exec.ts";
import type { Pod } from "../../shared/kube/objects.ts";
import { pause } from "../../shared/util/async.ts";
import { parseTcpTable, type TcpSocket } from "./callers/pod-sockets.ts";

export type ReadSockets = (pod: Pod) => Promise<TcpSocket[]>;

const READ_TIMEOUT_MS = 10_000;
/** A connection that is still there after this long is pooled, and not just a request in flight. */
const SECOND_READ_MS = 300;

/** A pod's containers share its network, so any that has `cat` will do. */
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
        throw new Error(`The pod ${metadata.name} did not answer within ${READ_TIMEOUT_MS / 1000} s.`);
      if (hasStatus(error, 403)) throw error;
      failure = error;
    }
  }
  throw failure;
}

/** Those of the pod's `sockets` that are still the same at a second look. */
export async function longLivedSockets(read: ReadSockets, pod: Pod, sockets: TcpSocket[]): Promise<TcpSocket[]> {
  if (sockets.length === 0) return [];
  const first = new Set(sockets.map((socket) => JSON.stringify(socket)));
  await pause(SECOND_READ_MS);
  return (await read(pod)).filter((socket) => first.has(JSON.stringify(socket)));
}
