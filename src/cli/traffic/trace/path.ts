import type { ObservedRequest, TraceEvidence } from "../../../shared/protocol/traffic/trace.ts";

// Works out the result of `devtunnel trace`: which observed requests the trace's request caused, and where the routing
// key was lost. A request that has lost the key looks just like anyone else's, so each conclusion names its evidence.
// request.ts parses the command's flags, and text.ts formats the result.

/**
 * Why a request counts as part of the trace. `trace-id`: it carried the trace id. `key`: it carried the key. `timing`:
 * its caller sent it while serving the trace's request, and no other observed traffic explains it. `sent`: it is the
 * trace's own request, to a Service that was not watched.
 */
export type HopBasis = "trace-id" | "key" | "timing" | "sent";

export interface TraceHop {
  service: string;
  /** The index of the hop that called this one. */
  parent: number | undefined;
  /** The direct caller, if that is an unwatched Service between the parent and this hop. */
  via?: string | undefined;
  hasKey: boolean;
  carriers: string[];
  basis: HopBasis;
  request?: { method: string; target: string };
  answer?: ObservedRequest["answer"];
}

/** A request that arrived without the key, although an earlier hop had it. */
export interface KeyDrop {
  /** The sender: a Service, or an IP address. */
  by: string;
  to: string;
  /** The last hop that is known to have had the key. If it is not `by`, either may have dropped it. */
  lastKeyed: string | undefined;
  basis: HopBasis;
}

/** Requests without the key that may have been caused by the trace's request, or by somebody else's. */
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
  /** Whether other requests carry the same key. If so, a hop whose only evidence is the key may be one of those. */
  keyIsShared: boolean;
}

interface Node {
  hop: TraceHop;
  start: number;
  end: number;
  /** Undefined for the first Service, if that was not watched. */
  observed: ObservedRequest | undefined;
}

export function findTracePath(evidence: TraceEvidence): TracePath {
  const { sightings, sent, answered } = evidence;
  const later = sightings.filter(({ start }) => start > sent);
  const nodes = unwatchedEntry(evidence, later);
  const unexplained: ObservedRequest[] = [];
  for (const observed of later) {
    const basis = basisOf(observed, nodes, evidence);
    if (basis) nodes.push(nodeOf(observed, basis, nodes));
    else if (observed.start < answered) unexplained.push(observed);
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
  return [{ hop, start: sent, end: answered, observed: undefined }];
}

function basisOf(observed: ObservedRequest, nodes: Node[], evidence: TraceEvidence): HopBasis | undefined {
  if (observed.marked) return "trace-id";
  if (observed.carriers.length > 0) return "key";
  const caller = callerOf(observed, nodes);
  return caller && isOnlyExplanation(caller, observed, nodes, evidence) ? "timing" : undefined;
}

/** Returns the hop that the request's sender was serving when it sent the request. */
function callerOf(observed: ObservedRequest, nodes: Node[]): Node | undefined {
  return nodes.findLast((node) => isDuring(observed, node) && comesFrom(observed, node.hop));
}

function comesFrom({ from, fromAgent }: ObservedRequest, { service, answer }: TraceHop): boolean {
  if (answer === undefined || answer.by === "pods") return from.includes(service);
  // A fork has its own Service, which the route's target names. A laptop makes its calls through the agent.
  const fork = `${answer.to?.split(":")[0]}.${service.split(".")[1]}`;
  if (from.includes(fork) || (answer.by === "sandbox" && from.includes(service))) return true;
  return fromAgent && answer.by !== "devtunnel";
}

function isOnlyExplanation(caller: Node, call: ObservedRequest, nodes: Node[], evidence: TraceEvidence): boolean {
  const { sightings, complete, meshed } = evidence;
  // All laptops call from the agent's address, so timing cannot tell them apart.
  if (!complete || call.fromAgent) return false;
  if ([caller.hop.service, call.service, ...call.from].some((service) => meshed.includes(service))) return false;
  const calls = sightings.filter(
    ({ service, from }) => service === call.service && from.some((name) => call.from.includes(name)),
  );
  if (calls.some(({ carriers }) => carriers.length > 0)) return false;
  const served = sightings.filter(({ service }) => call.from.includes(service) || service === caller.hop.service);
  const others = served.filter((each) => !nodes.some(({ observed }) => observed === each));
  if (others.some((other) => isDuring(call, other))) return false;
  // A call that no incoming request explains reveals work that we cannot see, such as a timer or a caller with an old
  // connection. That work could have made this call too.
  return calls.every((each) => isDuring(each, caller) || served.some((request) => isDuring(each, request)));
}

function isDuring(
  { start: at }: ObservedRequest,
  { start, end = Number.POSITIVE_INFINITY }: { start: number; end?: number | undefined },
): boolean {
  return start < at && at < end;
}

function nodeOf(observed: ObservedRequest, basis: HopBasis, nodes: Node[]): Node {
  const { service, method, target, carriers, answer, start, end = Number.POSITIVE_INFINITY } = observed;
  const direct = callerOf(observed, nodes) ?? nodes.findLast(({ hop }) => comesFrom(observed, hop));
  // If hops ran in parallel, nothing shows which of them called the unwatched sender. The outermost hop is the one that
  // certainly led to it.
  const parent = direct ?? nodes.find((node) => isDuring(observed, node));
  const via = direct || observed.fromAgent ? undefined : senderOf(observed);
  const hop = { service, parent: parent && nodes.indexOf(parent), via, hasKey: carriers.length > 0, carriers, basis };
  return { hop: { ...hop, request: { method, target }, answer }, start, end, observed };
}

function dropAt({ hop, observed }: Node, hops: TraceHop[]): KeyDrop[] {
  const parent = hops[hop.parent ?? -1];
  if (hop.hasKey || !observed || parent?.hasKey === false) return [];
  // An unwatched caller may have been called by a hop that had already lost the key.
  if (hop.via && hops.slice(0, hops.indexOf(hop)).some(({ hasKey }) => !hasKey)) return [];
  const by = hop.via ?? parent?.service ?? senderOf(observed);
  return [{ by, to: hop.service, lastKeyed: parent?.service, basis: hop.basis }];
}

/** Considers only Services that are not on the path. Where the key did arrive, other requests are unrelated traffic. */
function possibleDrops(unexplained: ObservedRequest[], nodes: Node[]): PossibleKeyDrop[] {
  const doubts = new Map<string, PossibleKeyDrop>();
  for (const observed of unexplained) {
    const caller = callerOf(observed, nodes)?.hop;
    const isReached = nodes.some(({ hop }) => hop.service === observed.service);
    const isOnPath = nodes.some(({ hop }) => observed.from.includes(hop.service));
    if (isReached || caller?.hasKey === false || (!caller && (isOnPath || observed.from.length === 0))) continue;
    const [by, to] = [caller?.service ?? senderOf(observed), observed.service];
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
