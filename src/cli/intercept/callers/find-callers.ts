import { ROLE_LABEL } from "../../../shared/kube/agent-constants.ts";
import type { KubeClient } from "../../../shared/kube/client/client.ts";
import { matchesLabelQuery } from "../../../shared/kube/labels.ts";
import { PODS, type Pod } from "../../../shared/kube/objects.ts";
import type { DivertResult } from "../../../shared/protocol/tunnel/messages.ts";
import { pause } from "../../../shared/util/async.ts";
import { ignoreError } from "../../../shared/util/debug-log.ts";
import { messageOf } from "../../../shared/util/errors.ts";
import { longLivedSockets, type ReadSockets, readPodSockets, type TcpSocket } from "./pod-sockets.ts";

export interface BypassingCaller {
  /** The name of the caller's workload, or its IP address if the pod is not known. */
  name: string;
  connections: number;
}

interface CallerReport {
  /** Callers that still hold connections straight to the pods. Their requests cannot be routed. */
  bypassing: BypassingCaller[];
  /** Callers whose new connections to the Service get no response. */
  blocked: string[];
  /** The pods that called the Service lately. */
  recent: Pod[];
  /** The reason why the connections of some of the Service's pods could not be read. */
  unknown?: string | undefined;
}

/** A Service that has just been diverted. */
type DivertedService = DivertResult["workload"] & { namespace: string };

/** Reads the pods and sockets that show who calls a Service. */
interface PodReader {
  podsIn(namespace: string): Promise<Pod[]>;
  /** Finds the pods with this IP address, in any namespace. */
  podsAt(address: string): Promise<Pod[]>;
  read: ReadSockets;
}

const MAX_PODS = 20;
const MAX_CALLERS = 8;
/**
 * The kernel resends a lost SYN after one second. A caller that is still stuck after that has not merely lost a packet.
 */
const SYN_RESENT_MS = 1200;
const MAX_CONFIRMATIONS = 4;
const POLL_MS = 200;

export function podReader(client: KubeClient): PodReader {
  return {
    podsIn: (namespace) => client.list(PODS, { namespace }),
    podsAt: (address) => client.list(PODS, { fields: { "status.podIP": address } }),
    read: (pod) => readPodSockets(client, pod),
  };
}

/**
 * Looks into the Service's pods for old connections, and into their likely callers for new ones that hang.
 * If `isNew` is false, the diversion has been checked before, so only pods that are known to be callers are read.
 * If `canBeBlocked` is false, callers still dial the same pods as before, so no caller is read.
 */
export async function examineCallers(
  reader: PodReader,
  callee: DivertedService,
  { isNew = true, canBeBlocked = true } = {},
): Promise<CallerReport> {
  let unknown: string | undefined;
  const unreadable = (error: unknown): never[] => {
    unknown ??= messageOf(error);
    return [];
  };
  const all = (await reader.podsIn(callee.namespace).catch(unreadable)).filter(hasOwnAddress);
  const servicePods = all.filter(({ metadata }) => matchesLabelQuery(callee.selector, metadata.labels));
  if (servicePods.length > MAX_PODS) unknown = `Only ${MAX_PODS} of its ${servicePods.length} pods were looked at.`;
  // A caller that closes its connections first leaves no trace in the Service's pods, so the other workloads in the
  // namespace are checked too.
  const neighbours =
    isNew && canBeBlocked ? onePerWorkload(all.filter((pod) => !servicePods.includes(pod) && !isAgentPod(pod))) : [];
  const blockedNeighbours = findBlockedCallers(reader, callee, neighbours);

  const readings = await Promise.all(
    servicePods.slice(0, MAX_PODS).map(async (pod) => {
      const sockets = await reader.read(pod).catch(unreadable);
      return { pod, calls: sockets.filter((socket) => isCall(callee, pod, socket)) };
    }),
  );
  const open = Promise.all(
    readings.map(({ pod, calls }) => longLivedSockets(reader.read, pod, calls.filter(isEstablished)).catch(unreadable)),
  );
  const known = await podsAt(
    reader,
    all,
    new Set(readings.flatMap(({ calls }) => calls.map(({ remote }) => remote.address))),
  );
  const recent = [...known.values()].filter((pod) => !isAgentPod(pod));
  const others = recent.filter((pod) => canBeBlocked && !neighbours.includes(pod));
  const blocked = await Promise.all([blockedNeighbours, findBlockedCallers(reader, callee, others)]);

  const bypassing = (await open).flat().flatMap(({ remote: { address } }) => {
    const pod = known.get(address);
    if (!pod) return [address];
    return isAgentPod(pod) ? [] : [callerName(pod, callee)];
  });
  return { bypassing: countConnections(bypassing), blocked: distinct(blocked.flat()), recent, unknown };
}

/**
 * Returns the names of the `callers` whose new connections to the Service hang. A pod that cannot be read is skipped.
 */
export async function findBlockedCallers(
  { read }: PodReader,
  callee: DivertedService,
  callers: Pod[],
): Promise<string[]> {
  const isDialling = ({ state, remote }: TcpSocket): boolean =>
    (state === "connecting" || state === "stalled") &&
    remote.address === callee.clusterIP &&
    callee.servicePorts.includes(remote.port);
  const isBlocked = async (pod: Pod): Promise<boolean> => {
    const dialling = async (): Promise<TcpSocket[]> => (await read(pod)).filter(isDialling);
    if ((await dialling()).length === 0) return false;
    await pause(SYN_RESENT_MS);
    // Look several times, because a caller may have just given up on one connection and dialled a new one.
    for (let tries = 0; tries < MAX_CONFIRMATIONS; tries++) {
      if ((await dialling()).some(({ state }) => state === "stalled")) return true;
      await pause(POLL_MS);
    }
    return false;
  };
  const names = callers
    .slice(0, MAX_CALLERS)
    .map(async (pod) =>
      (await isBlocked(pod).catch(ignoreError("reading a caller's connections"))) ? [callerName(pod, callee)] : [],
    );
  return distinct((await Promise.all(names)).flat());
}

/** Connections from the agent, the pod itself (as a router's are), a sidecar or the kubelet's probes do not count as calls. */
function isCall(
  { podPorts, agentAddress }: DivertedService,
  { status }: Pod,
  { local, remote, state }: TcpSocket,
): boolean {
  const isInfrastructure = [agentAddress, local.address, status.hostIP, "::1"].includes(remote.address);
  return (
    state !== "listening" && podPorts.includes(local.port) && !isInfrastructure && !remote.address.startsWith("127.")
  );
}

function isEstablished({ state }: TcpSocket): boolean {
  return state === "established";
}

/** Maps each address to its pod. Pods of other namespaces are looked up by address, if the user may list them. */
async function podsAt(reader: PodReader, sameNamespace: Pod[], addresses: Set<string>): Promise<Map<string, Pod>> {
  const elsewhere = [...addresses].filter((address) => !sameNamespace.some(({ status }) => status.podIP === address));
  const found = await Promise.all(
    elsewhere
      .slice(0, MAX_CALLERS)
      .map((address) => reader.podsAt(address).catch(ignoreError("looking up a caller's pod"))),
  );
  const pods = [...sameNamespace, ...found.flatMap((each) => each ?? []).filter(hasOwnAddress)];
  return new Map(pods.map((pod) => [pod.status.podIP ?? "", pod] as const).filter(([at]) => addresses.has(at)));
}

function hasOwnAddress({ spec, status }: Pod): boolean {
  return status.phase === "Running" && !spec.hostNetwork;
}

function isAgentPod({ metadata }: Pod): boolean {
  return metadata.labels[ROLE_LABEL] === "agent";
}

function onePerWorkload(pods: Pod[]): Pod[] {
  return [...new Map(pods.map((pod) => [workloadName(pod), pod])).values()].slice(0, MAX_CALLERS);
}

function callerName(pod: Pod, callee: DivertedService): string {
  const { namespace } = pod.metadata;
  return namespace === callee.namespace ? workloadName(pod) : `${workloadName(pod)}.${namespace}`;
}

function workloadName({ metadata: { name, labels, ownerReferences } }: Pod): string {
  const owner = ownerReferences[0]?.name ?? name;
  const suffix = `-${labels["pod-template-hash"]}`;
  return owner.endsWith(suffix) ? owner.slice(0, -suffix.length) : owner;
}

function distinct(names: string[]): string[] {
  return [...new Set(names)].sort();
}

function countConnections(names: string[]): BypassingCaller[] {
  return distinct(names).map((name) => ({ name, connections: names.filter((each) => each === name).length }));
}
