// Reproduces Kubernetes' downward API, through which a pod reads its own fields and resource limits.
import * as v from "valibot";
import { type Cluster, unlessForbidden } from "../../../shared/kube/cluster.ts";
import { KubeObject, resource } from "../../../shared/kube/objects.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { Unavailable } from "./config-sources.ts";
import { containersOf, type DownwardRef, type PodContainer, type PodModel, type ResourceFieldRef } from "./pod-spec.ts";

const Node = v.looseObject({
  ...KubeObject.entries,
  status: v.looseObject({ allocatable: v.optional(v.record(v.string(), v.string()), () => ({})) }),
});
const NODES = resource("v1", "Node", "nodes", Node, false);

const NO_POD = new Unavailable("only a running pod has it");
const NO_NODE = new Unavailable('an unset limit is the node\'s size, and you may not "get" nodes');
const LIMITED_BY_NODE = ["cpu", "memory", "ephemeral-storage"];

export type ReadDownward = (ref: DownwardRef) => Promise<Buffer | Unavailable>;

export function downwardReader(cluster: Cluster, pod: PodModel, container: PodContainer): ReadDownward {
  let node: Promise<Record<string, string> | Unavailable> | undefined;
  const nodeSize = async (name: string): Promise<string | Unavailable> => {
    node ??= allocatableOf(cluster, pod.spec.nodeName);
    const allocatable = await node;
    return allocatable instanceof Unavailable ? allocatable : (allocatable[name] ?? "0");
  };

  async function resourceValue({
    resource: path,
    containerName,
    divisor,
  }: ResourceFieldRef): Promise<string | Unavailable> {
    const target = containerName ? containersOf(pod).find(({ name }) => name === containerName) : container;
    if (!target) return new Unavailable(`the pod has no container "${containerName}"`);
    const [kind, name = ""] = path.split(/\.(.*)/);
    const { limits = {}, requests = {} } = target.resources ?? {};
    // A missing request defaults to the limit. The API server fills that in for a pod, but not for a template.
    const declared = (kind === "requests" ? requests[name] : undefined) ?? limits[name] ?? "0";
    const unlimited = kind === "limits" && quantityOf(declared) === 0n && LIMITED_BY_NODE.includes(name);
    const amount = unlimited ? (pod.spec.resources?.limits[name] ?? (await nodeSize(name))) : declared;
    if (amount instanceof Unavailable) return amount;
    const scale = name === "cpu" ? 3 : 0;
    return String(divideUp(quantityOf(amount, scale), quantityOf(divisor ?? "0", scale) || quantityOf("1", scale)));
  }

  return async ({ fieldRef, resourceFieldRef }) => {
    const value = resourceFieldRef ? await resourceValue(resourceFieldRef) : fieldValue(pod, fieldRef?.fieldPath ?? "");
    return value instanceof Unavailable ? value : Buffer.from(value);
  };
}

async function allocatableOf(
  cluster: Cluster,
  name: string | undefined,
): Promise<Record<string, string> | Unavailable> {
  if (!name) return NO_POD;
  const reading = cluster.get(NODES, "", name).then((node) => node?.status.allocatable ?? NO_POD);
  return (await unlessForbidden(reading)) ?? NO_NODE;
}

function fieldValue({ metadata, spec, status }: PodModel, path: string): string | Unavailable {
  const [, map, key] = /^metadata\.(labels|annotations)(?:\['(.*)'\])?$/.exec(path) ?? [];
  if (map === "labels" || map === "annotations") {
    return key === undefined ? formatMap(metadata[map]) : (new Map(Object.entries(metadata[map])).get(key) ?? "");
  }
  const fields = new Map([
    ["metadata.name", metadata.name],
    ["metadata.namespace", metadata.namespace],
    ["metadata.uid", metadata.uid],
    ["spec.nodeName", spec.nodeName],
    ["spec.host", spec.nodeName],
    ["spec.serviceAccountName", spec.serviceAccountName],
    ["status.hostIP", status.hostIP],
    ["status.hostIPs", status.hostIPs.map(({ ip }) => ip).join(",")],
    ["status.podIP", status.podIP],
    ["status.podIPs", status.podIPs.map(({ ip }) => ip).join(",")],
  ]);
  return fields.has(path) ? fields.get(path) || NO_POD : new Unavailable(`the field "${path}" is not supported`);
}

function formatMap(map: Record<string, string>): string {
  return Object.keys(map)
    .sort()
    .map((key) => `${key}=${goQuoted(map[key] ?? "")}`)
    .join("\n");
}

const GO_ESCAPES: Record<string, string> = {
  "\x07": "a",
  "\b": "b",
  "\f": "f",
  "\n": "n",
  "\r": "r",
  "\t": "t",
  "\v": "v",
  '"': '"',
  "\\": "\\",
};

/** Quotes text as Go's `strconv.Quote` does, which is how the kubelet writes labels and annotations to a file. */
function goQuoted(text: string): string {
  const escaped = text.replace(/["\\]|[^\p{L}\p{M}\p{N}\p{P}\p{S} ]/gu, (char) => {
    const point = char.codePointAt(0) ?? 0;
    const hex = (digits: number): string => point.toString(16).padStart(digits, "0");
    return `\\${GO_ESCAPES[char] ?? (point < 0x80 ? `x${hex(2)}` : point < 0x10000 ? `u${hex(4)}` : `U${hex(8)}`)}`;
  });
  return `"${escaped}"`;
}

const QUANTITY = /^\+?(?=\.?\d)(\d*)\.?(\d*)(?:([KMGTPE])i|[eE]([+-]?\d{1,2})|([numkMGTPE]))?$/;
const POWERS_OF_TEN: Record<string, number> = { n: -9, u: -6, m: -3, k: 3, M: 6, G: 9, T: 12, P: 15, E: 18 };

/** Parses a Kubernetes quantity such as `250m` or `1.5Gi`. Returns it multiplied by 10 ** `scale`, and rounded up. */
export function quantityOf(text: string, scale = 0): bigint {
  const [matched, whole = "", fraction = "", binary, exponent, decimal = ""] = QUANTITY.exec(text) ?? [];
  if (matched === undefined) throw new UserError(`${JSON.stringify(text)} is not a Kubernetes quantity.`);
  const digits = BigInt(whole + fraction) * 1024n ** BigInt(binary ? "KMGTPE".indexOf(binary) + 1 : 0);
  const power = Number(exponent ?? POWERS_OF_TEN[decimal] ?? 0) + scale - fraction.length;
  return power >= 0 ? digits * 10n ** BigInt(power) : divideUp(digits, 10n ** BigInt(-power));
}

function divideUp(amount: bigint, divisor: bigint): bigint {
  return (amount + divisor - 1n) / divisor;
}
