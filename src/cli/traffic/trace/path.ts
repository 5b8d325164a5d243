import type { ObservedRequest, TraceEvidence } from "../../../shared/protocol/traffic/trace.ts";

// Which sightings follow from the trace's request, and where its key was lost. Other people's requests look just like
// one that has lost the key, so each conclusion names what it rests on.

/**
 * `trace-id`: it held the trace's id. `key`: it held the key. `timing`: its caller sent it while serving the trace's
 * request, and nothing else that was seen explains it. `sent`: the URL names it, and it was not watched.
 */
export type HopBasis = "trace-id" | "key" | "timing" | "sent";

export interface TraceHop {
  service: string;
  /** The index of the hop that called it. */
  parent: number | undefined;
  /** The caller, if that is not the parent itself but something unwatched. */
  via?: string | undefined;
  hasKey: boolean;
  carriers: string[];
  basis: HopBasis;
  request?: { method: string; target: string };
  answer?: ObservedRequest["answer"];
}

/** A request that arrived without the key, from a hop that had it. */
export interface KeyDrop {
  /** Who sent it: a Service, or an address. */
  by: string;
  to: string;
  /** The last hop that is known to have had the key. If it is not `by`, either may have dropped it. */
  lastKeyed: string | undefined;
  basis: HopBasis;
}

/** Requests without the key that may follow from the trace's request, or from somebody else's. */
export interface PossibleKeyDrop {
  by: string;
  to: string;
  requests: number;
  /** Whether `by` is known to have had the key. */
  byHadKey: boolean;
}

export interface TracePath {
  hops: TraceHop[];
  drops: KeyDrop[];
  doubts: PossibleKeyDrop[];
  /** Other requests carry the same key, so a hop that rests on the key alone may be one of theirs. */
  keyIsShared: boolean;
}

interface Node {
  hop: TraceHop;
  start: number;
  end: number;
  /** Undefined for an entry that was not watched. */
  sighting: ObservedRequest | undefined;
}

export function findTracePath(evidence: TraceEvidence): TracePath {
  const { sightings, sent, answered } = evidence;
  const later = sightings.filter(({ start }) => start > sent);
  const nodes = unwatchedEntry(evidence, later);
  const unexplained: ObservedRequest[] = [];
  for (const sighting of later) {
    const basis = basisOf(sighting, nodes, evidence);
    if (basis) nodes.push(nodeOf(sighting, basis, nodes));
    else if (sighting.start < answered) unexplained.push(sighting);
  }
  const hops = nodes.map(({ hop }) => hop);
  return {
    hops,
    drops: distinct(nodes.flatMap((node) => dropAt(node, hops))),
    doubts: possibleDrops(unexplained, nodes),
    keyIsShared: sightings.some(({ start, carriers }) => start < sent && carriers.length > 0),
  };
}

function unwatchedEntry({ entry, sent, answered }: TraceEvidence, later: ObservedRequest[]): Node[] {
  if (entry === undefined || later.some(({ service, marked }) => service === entry && marked)) return [];
  const hop: TraceHop = { service: entry, parent: undefined, hasKey: true, carriers: [], basis: "sent" };
  return [{ hop, start: sent, end: answered, sighting: undefined }];
}

function basisOf(sighting: ObservedRequest, nodes: Node[], evidence: TraceEvidence): HopBasis | undefined {
  if (sighting.marked) return "trace-id";
  if (sighting.carriers.length > 0) return "key";
  const caller = callerOf(sighting, nodes);
  return caller && isOnlyExplanation(caller, sighting, nodes, evidence) ? "timing" : undefined;
}

/** The hop that was being served where this request came from, at the time. */
function callerOf(sighting: ObservedRequest, nodes: Node[]): Node | undefined {
  return nodes.findLast((node) => isDuring(sighting, node) && comesFrom(sighting, node.hop));
}

function comesFrom({ from, fromAgent }: ObservedRequest, { service, answer }: TraceHop): boolean {
  if (answer === undefined || answer.by === "pods") return from.includes(service);
  // A fork is a Service of its own, which its route names. A laptop calls through the agent.
  const fork = `${answer.to?.split(":")[0]}.${service.split(".")[1]}`;
  if (from.includes(fork) || (answer.by === "sandbox" && from.includes(service))) return true;
  return fromAgent && answer.by !== "devtunnel";
}

function isOnlyExplanation(caller: Node, call: ObservedRequest, nodes: Node[], evidence: TraceEvidence): boolean {
  const { sightings, complete, meshed } = evidence;
  // All laptops call from the agent's address.
  if (!complete || call.fromAgent) return false;
  if ([caller.hop.service, call.service, ...call.from].some((service) => meshed.includes(service))) return false;
  const calls = sightings.filter(
    ({ service, from }) => service === call.service && from.some((name) => call.from.includes(name)),
  );
  if (calls.some(({ carriers }) => carriers.length > 0)) return false;
  const served = sightings.filter(({ service }) => call.from.includes(service) || service === caller.hop.service);
  const others = served.filter((each) => !nodes.some(({ sighting }) => sighting === each));
  if (others.some((other) => isDuring(call, other))) return false;
  // A call that no request explains shows work that cannot be seen: a timer, or a caller with an old connection.
  return calls.every((each) => isDuring(each, caller) || served.some((request) => isDuring(each, request)));
}

function isDuring(
  { start: at }: ObservedRequest,
  { start, end = Number.POSITIVE_INFINITY }: { start: number; end?: number | undefined },
): boolean {
  return start < at && at < end;
}

function nodeOf(sighting: ObservedRequest, basis: HopBasis, nodes: Node[]): Node {
  const { service, method, target, carriers, answer, start, end = Number.POSITIVE_INFINITY } = sighting;
  const direct = callerOf(sighting, nodes) ?? nodes.findLast(({ hop }) => comesFrom(sighting, hop));
  // Of hops that ran side by side, nothing says which led to an unwatched caller. What holds them all did.
  const parent = direct ?? nodes.find((node) => isDuring(sighting, node));
  const via = direct || sighting.fromAgent ? undefined : senderOf(sighting);
  const hop = { service, parent: parent && nodes.indexOf(parent), via, hasKey: carriers.length > 0, carriers, basis };
  return { hop: { ...hop, request: { method, target }, answer }, start, end, sighting };
}

function dropAt({ hop, sighting }: Node, hops: TraceHop[]): KeyDrop[] {
  const parent = hops[hop.parent ?? -1];
  if (hop.hasKey || !sighting || parent?.hasKey === false) return [];
  // An unwatched caller may have been called by a hop that had already lost the key.
  if (hop.via && hops.slice(0, hops.indexOf(hop)).some(({ hasKey }) => !hasKey)) return [];
  const by = hop.via ?? parent?.service ?? senderOf(sighting);
  return [{ by, to: hop.service, lastKeyed: parent?.service, basis: hop.basis }];
}

/** Only for Services that the path does not explain: where the key did arrive, other requests are just traffic. */
function possibleDrops(unexplained: ObservedRequest[], nodes: Node[]): PossibleKeyDrop[] {
  const doubts = new Map<string, PossibleKeyDrop>();
  for (const sighting of unexplained) {
    const caller = callerOf(sighting, nodes)?.hop;
    const isReached = nodes.some(({ hop }) => hop.service === sighting.service);
    const isOnPath = nodes.some(({ hop }) => sighting.from.includes(hop.service));
    if (isReached || caller?.hasKey === false || (!caller && (isOnPath || sighting.from.length === 0))) continue;
    const [by, to] = [caller?.service ?? senderOf(sighting), sighting.service];
    const requests = (doubts.get(`${by} ${to}`)?.requests ?? 0) + 1;
    doubts.set(`${by} ${to}`, { by, to, requests, byHadKey: caller !== undefined });
  }
  return [...doubts.values()];
}

function senderOf({ from, client }: ObservedRequest): string {
  return from[0] ?? client;
}

function distinct(drops: KeyDrop[]): KeyDrop[] {
  return drops.filter((drop, index) => drops.findIndex(({ by, to }) => by === drop.by && to === drop.to) === index);
}
