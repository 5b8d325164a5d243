// What one `devtunnel forward` should do, and the parsing of its arguments, which are those of `kubectl port-forward`.
import { isIP } from "node:net";
import * as v from "valibot";
import type { LabelQuery } from "../../kube/cluster.ts";
import { LabelSelector } from "../../kube/objects.ts";
import { usageError } from "../../util/errors.ts";
import { suggest } from "../../util/suggest.ts";
import { quoted } from "../../util/text.ts";

/** The kinds that can be forwarded to, each with its API group and kubectl's short name for it. */
const KINDS = {
  pod: { group: "", short: "po" },
  service: { group: "", short: "svc" },
  deployment: { group: "apps", short: "deploy" },
  statefulset: { group: "apps", short: "sts" },
  replicaset: { group: "apps", short: "rs" },
  daemonset: { group: "apps", short: "ds" },
  job: { group: "batch", short: "job" },
  replicationcontroller: { group: "", short: "rc" },
} as const;
type Kind = keyof typeof KINDS;
const KIND_NAMES = Object.keys(KINDS) as Kind[];

const PortSpec = v.object({
  /** 0 means any free port. If it is left out, the local port has the same number as the remote one. */
  local: v.optional(v.number()),
  remote: v.union([v.number(), v.string()]),
});
export type PortSpec = v.InferOutput<typeof PortSpec>;

const ForwardTarget = v.union([
  v.object({ kind: v.picklist(KIND_NAMES), name: v.string() }),
  v.object({ kind: v.literal("selector"), name: v.string(), selector: LabelSelector }),
]);
type ForwardTarget = v.InferOutput<typeof ForwardTarget>;

export const ForwardSpec = v.object({
  namespace: v.string(),
  subject: ForwardTarget,
  ports: v.array(PortSpec),
  /** The local addresses to listen on. Each is an IP address or `localhost`. */
  addresses: v.array(v.string()),
  /** How long to wait for a pod at the start. */
  podTimeoutMs: v.number(),
});
export type ForwardSpec = v.InferOutput<typeof ForwardSpec>;

interface ForwardArguments {
  /** The positional arguments: TYPE/NAME (unless there is a selector), followed by the ports. */
  words: readonly string[];
  selector?: string | undefined;
  address?: readonly string[] | undefined;
  podRunningTimeout?: string | undefined;
}

const MAX_PORTS = 100;
const MAX_TIMER_MS = 2 ** 31 - 1;
const UNIT_MS: Record<string, number> = { h: 3_600_000, m: 60_000, s: 1000, ms: 1, us: 1e-3, µs: 1e-3, ns: 1e-6 };
const EXAMPLE = "For example: devtunnel forward svc/web 8080:80";

export function parseForwardSpec(given: ForwardArguments): Omit<ForwardSpec, "namespace"> {
  const { words, selector, address = ["localhost"], podRunningTimeout = "1m" } = given;
  const ports = selector === undefined ? words.slice(1) : words;
  if (selector !== undefined && words[0]?.includes("/")) {
    throw usageError(`Both ${quoted(words[0])} and a selector say where to forward to.`, "Leave one of them out.");
  }
  if (ports.length === 0) throw usageError("A forward needs TYPE/NAME, or a selector, and at least one port.", EXAMPLE);
  if (ports.length > MAX_PORTS) throw usageError(`A forward has at most ${MAX_PORTS} ports.`);
  return {
    subject:
      selector === undefined
        ? parseForwardTarget(words[0] ?? "")
        : { kind: "selector", name: selector, selector: parseSelector(selector) },
    ports: ports.map(parsePort),
    addresses: parseAddresses(address),
    podTimeoutMs: parseTimeout(podRunningTimeout),
  };
}

export function parseForwardTarget(text: string): ForwardTarget {
  const [, type = "pod", name] = /^(?:([^/]+)\/)?([\w.:-]+)$/.exec(text) ?? [];
  if (!name) throw usageError(`${quoted(text)} is not of the form TYPE/NAME.`, EXAMPLE);
  const [noun = "", ...rest] = type.toLowerCase().split(".");
  const qualifier = rest.join(".").replace(/^v1(?:\.|$)/, "");
  const kind = KIND_NAMES.find(
    (each) => [each, `${each}s`, KINDS[each].short].includes(noun) && ["", KINDS[each].group].includes(qualifier),
  );
  if (!kind) throw usageError(`Cannot forward to the type ${quoted(type)}.`, suggest(noun, KIND_NAMES));
  return { kind, name };
}

/** Formats the target as a user would type it. */
export function formatForwardTarget({ kind, name }: ForwardTarget): string {
  return kind === "selector" ? `-l ${name}` : `${kind}/${name}`;
}

function parsePort(text: string): PortSpec {
  const [, local, remote] = /^(?:([^:]*):)?([a-z0-9-]+)$/i.exec(text) ?? [];
  if (!remote || (local && local !== remote && !/^\d+$/.test(local))) {
    throw usageError(`${quoted(text)} is not a port to forward.`, "Write it as 80, 8080:80, 8080:http or :80.");
  }
  const spec = { remote: /^\d+$/.test(remote) ? portNumber(remote, 1) : remote };
  return local === undefined || local === remote ? spec : { ...spec, local: portNumber(local, 0) };
}

function portNumber(digits: string, min: number): number {
  const port = Number(digits);
  if (port < min || port > 65535) throw usageError(`${digits} is not a port: ports go from 1 to 65535.`);
  return port;
}

function parseAddresses(lists: readonly string[]): string[] {
  const addresses = lists.flatMap((list) => list.split(",")).map((address) => address.trim());
  const wrong = addresses.find((address) => address !== "localhost" && !isIP(address));
  if (wrong === undefined) return [...new Set(addresses)];
  throw usageError(`${quoted(wrong)} is not an address to listen on.`, "Give IP addresses, or localhost.");
}

/** Parses a duration in Go's format, such as `1m30s`. */
function parseTimeout(text: string): number {
  const parts = [...text.matchAll(/(\d+\.?\d*|\.\d+)(h|ms|m|s|us|µs|ns)/gy)];
  const ms = parts.reduce((sum, [, count, unit = ""]) => sum + Number(count) * (UNIT_MS[unit] ?? 0), 0);
  if (ms > 0 && parts.map(([part]) => part).join("") === text) return Math.min(ms, MAX_TIMER_MS);
  throw usageError(`${quoted(text)} is not a time to wait for a pod.`, "Give one above zero, such as 5s, 2m or 1h.");
}

type Requirement = LabelSelector["matchExpressions"][number];

const KEY = String.raw`[a-z0-9][\w./-]*`;
const VALUE = String.raw`[\w.-]*`;
const PRESENCE = new RegExp(String.raw`^(!?)\s*(${KEY})$`, "i");
const EQUALITY = new RegExp(String.raw`^(${KEY})\s*(!=|==?)\s*(${VALUE})$`, "i");
const MEMBERSHIP = new RegExp(String.raw`^(${KEY})\s+(in|notin)\s*\(([\w.,\s-]*)\)$`, "i");
const COMMA_OUTSIDE_BRACKETS = /,(?![^(]*\))/;

/** Parses a label selector in the syntax of kubectl's `-l`. */
export function parseSelector(text: string): LabelSelector {
  const matchExpressions = text.split(COMMA_OUTSIDE_BRACKETS).map((part) => {
    const requirement = parseRequirement(part.trim());
    if (requirement) return requirement;
    throw usageError(`${quoted(text)} is not a label selector.`, "Write it as app=web, or 'app in (a,b),tier!=db'.");
  });
  return { matchLabels: {}, matchExpressions };
}

function parseRequirement(text: string): Requirement | undefined {
  const [, not, present] = PRESENCE.exec(text) ?? [];
  if (present) return { key: present, operator: not ? "DoesNotExist" : "Exists", values: [] };
  const [, key, sign = "", list = ""] = EQUALITY.exec(text) ?? MEMBERSHIP.exec(text) ?? [];
  if (!key) return undefined;
  const values = list.split(",").map((value) => value.trim());
  return { key, operator: /^(!=|notin)$/i.test(sign) ? "NotIn" : "In", values };
}

/**
 * A query that finds every object that the selector matches. It may find more, because a query cannot express "not".
 */
export function labelQueryFor({ matchLabels, matchExpressions }: LabelSelector): LabelQuery {
  const required = matchExpressions.flatMap(({ key, operator, values }): [string, string[] | true][] => {
    if (operator === "In") return [[key, values]];
    return operator === "Exists" ? [[key, true]] : [];
  });
  return { ...Object.fromEntries(required), ...matchLabels };
}
