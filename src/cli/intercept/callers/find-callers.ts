import { ROLE_LABEL } from "../../../shared/kube/agent-constants.ts";
import type { KubeClient } from "../../../shared/kube/client/client.ts";
import { matchesLabelQuery } from "../../../shared/kube/labels.ts";
import { PODS, type Pod } from "../../../shared/kube/objects.ts";
import type { DivertResult } from "../../../shared/protocol/tunnel/messages.ts";
import { pause } from "../../../shared/util/async.ts";
import { messageOf } from "../../../shared/util/errors.ts";
import { longLivedSockets, type ReadSockets, readPodSockets, type TcpSocket } from "./pod-sockets.ts";

export interface BypassingCaller {
  /** Its workload's name, or else its address. */
  name: string;
  connections: number;
}

interface CallerReport {
  /** Callers that still hold connections straight to the pods. Their requests cannot be routed. */
  bypassing: BypassingCaller[];
  /** Callers whose new connections to the Service get no answer. */
  blocked: string[];
  /** The pods that called the Service lately. */
  recent: Pod[];
  /** Why some of its pods' connections could not be read. */
  unknown?: string | undefined;
}

/** A Service that has just been diverted. */
type DivertedService = DivertResult["workload"] & { namespace: string };

/** What of a cluster shows who calls whom. */
interface PodReader {
  podsIn(namespace: string): Promise<Pod[]>;
  /** In any namespace. */
  podsAt(address: string): Promise<Pod[]>;
  read: ReadSockets;
}

const MAX_PODS = 20;
const MAX_CALLERS = 8;
/** The kernel sends a lost SYN again after a second, so a caller that is still stuck then has not just been unlucky. */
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
 * Unless the diversion `isNew`, that has been done before, and fewer pods are worth the time.
 */
export async function examineCallers(
  view: PodReader,
  callee: DivertedService,
  { isNew = true } = {},
): Promise<CallerReport> {
  let unknown: string | undefined;
  const unreadable = (error: unknown): never[] => {
    unknown ??= messageOf(error);
    return [];
  };
  const all = (await view.podsIn(callee.namespace).catch(unreadable)).filter(hasOwnAddress);
  const own = all.filter(({ metadata }) => matchesLabelQuery(callee.selector, metadata.labels));
  if (own.length > MAX_PODS) unknown = `Only ${MAX_PODS} of its ${own.length} pods were looked at.`;
  // A caller that closes its connections first leaves no trace in the pods, so the neighbours are looked at too.
  const neighbours = isNew ? onePerWorkload(all.filter((pod) => !own.includes(pod) && !isAgentPod(pod))) : [];
  const blockedNeighbours = findBlockedCallers(view, callee, neighbours);

  const looks = await Promise.all(
    own.slice(0, MAX_PODS).map(async (pod) => {
      const sockets = await view.read(pod).catch(unreadable);
      return { pod, calls: sockets.filter((socket) => isCall(callee, pod, socket)) };
    }),
  );
  const open = Promise.all(
    looks.map(({ pod, calls }) => longLivedSockets(view.read, pod, calls.filter(isEstablished)).catch(unreadable)),
  );
  const known = await podsAt(
    view,
    all,
    new Set(looks.flatMap(({ calls }) => calls.map(({ remote }) => remote.address))),
  );
  const recent = [...known.values()].filter((pod) => !isAgentPod(pod));
  const others = recent.filter((pod) => !neighbours.includes(pod));
  const blocked = await Promise.all([blockedNeighbours, findBlockedCallers(view, callee, others)]);

  const bypassing = (await open).flat().flatMap(({ remote: { address } }) => {
    const pod = known.get(address);
    if (!pod) return [address];
    return isAgentPod(pod) ? [] : [callerName(pod, callee)];
  });
  return { bypassing: countConnections(bypassing), blocked: distinct(blocked.flat()), recent, unknown };
}

/** The names of those of `callers` whose new connections to the Service hang. One that cannot be read is passed over. */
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
    // A caller may just have given a connection up, and dialled again.
    for (let tries = 0; tries < MAX_CONFIRMATIONS; tries++) {
      if ((await dialling()).some(({ state }) => state === "stalled")) return true;
      await pause(POLL_MS);
    }
    return false;
  };
  const names = callers
    .slice(0, MAX_CALLERS)
    .map(async (pod) => ((await isBlocked(pod).catch(() => false)) ? [callerName(pod, callee)] : []));
  return distinct((await Promise.all(names)).flat());
}

/** The agent, the pod itself, a sidecar and the kubelet's probes are no callers. */
function isCall(
  { podPorts, agentAddress }: DivertedService,
  { status }: Pod,
  { local, remote, state }: TcpSocket,
): boolean {
  const isNear = [agentAddress, local.address, status.hostIP, "::1"].includes(remote.address);
  return state !== "listening" && podPorts.includes(local.port) && !isNear && !remote.address.startsWith("127.");
}

function isEstablished({ state }: TcpSocket): boolean {
  return state === "established";
}

/** Pods of other namespaces are asked for by address, where the user may list them. */
async function podsAt(view: PodReader, near: Pod[], addresses: Set<string>): Promise<Map<string, Pod>> {
  const far = [...addresses].filter((address) => !near.some(({ status }) => status.podIP === address));
  const found = await Promise.all(far.slice(0, MAX_CALLERS).map((address) => view.podsAt(address).catch(() => [])));
  const pods = [...near, ...found.flat().filter(hasOwnAddress)];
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
