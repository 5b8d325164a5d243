// The reasons why a pod must not get a router attached.
import type { Pod } from "../../kube/objects.ts";
import { attachedRouters, attachFailure, MAX_ROUTERS_PER_POD } from "./containers.ts";

/** The most memory that a router takes, under any load. See router/memory.ts. */
export const ROUTER_MEMORY_BYTES = 192 << 20;

const MESH_SIDECARS = new Map([
  ["istio-proxy", "Istio"],
  ["linkerd-proxy", "Linkerd"],
  ["kuma-sidecar", "Kuma"],
  ["consul-dataplane", "Consul"],
]);

/** These runtimes have a kernel of their own, which may lack nftables, and which a port-forward does not reach. */
const SANDBOXED_RUNTIME = /gvisor|runsc|kata/i;

const UNITS: Record<string, number> = {
  ...{ m: 1e-3, "": 1, k: 1e3, M: 1e6, G: 1e9, T: 1e12 },
  ...{ Ki: 2 ** 10, Mi: 2 ** 20, Gi: 2 ** 30, Ti: 2 ** 40 },
};

/** Names the service mesh that a pod belongs to, judging by its sidecar or by Istio's ambient annotation. */
export function meshOf({ metadata, spec }: Pod): string | undefined {
  if (metadata.annotations["ambient.istio.io/redirection"] === "enabled") return "Istio";
  return [...spec.containers, ...spec.initContainers].map(({ name }) => MESH_SIDECARS.get(name)).find(Boolean);
}

export function hasOwnKernel({ spec }: Pod): boolean {
  return SANDBOXED_RUNTIME.test(spec.runtimeClassName ?? "");
}

/** Says why an attached router could not work in this pod, as a phrase about the pod. */
export function attachObstacle(pod: Pod): string | undefined {
  const { hostNetwork, runtimeClassName } = pod.spec;
  const mesh = meshOf(pod);
  if (hostNetwork) return "it is on its node's network";
  if (mesh) return `it is in a mesh (${mesh}), so its traffic is still encrypted where a router would take it`;
  if (hasOwnKernel(pod)) return `it runs in the sandboxed runtime ${runtimeClassName}`;
  if (attachedRouters(pod).length >= MAX_ROUTERS_PER_POD) {
    return `it has had ${MAX_ROUTERS_PER_POD} routers, which is the limit until the pod is replaced`;
  }
  return attachFailure(pod);
}

/**
 * Says why a router could get the application killed, as a phrase about the pod. An ephemeral container has no limit of
 * its own, and takes its memory from the pod's. `readUsage` gives what each container uses now.
 */
export async function memoryObstacle(
  pod: Pod,
  readUsage: () => Promise<string[] | undefined>,
): Promise<string | undefined> {
  const limit = podMemoryLimit(pod);
  if (limit === undefined) return undefined;
  const usage = limit > ROUTER_MEMORY_BYTES ? await readUsage() : [];
  const needs = `a router may take up to ${mebibytes(ROUTER_MEMORY_BYTES)}`;
  if (!usage)
    return `it has a memory limit of ${mebibytes(limit)}, no metrics show how much of that is free, and ${needs}`;
  const free = limit - sum(usage.map(parseQuantity));
  if (free >= ROUTER_MEMORY_BYTES && limit > ROUTER_MEMORY_BYTES) return undefined;
  return `its memory limit of ${mebibytes(limit)} leaves too little free, as ${needs}`;
}

/** A pod has a limit if it sets one itself, or if every one of its containers has one. */
function podMemoryLimit({ spec }: Pod): number | undefined {
  const own = spec.resources?.limits?.memory;
  if (own !== undefined) return parseQuantity(own);
  const limitOf = ({ resources }: Pod["spec"]["containers"][number]): number =>
    parseQuantity(resources?.limits?.memory ?? "none");
  const total = sum(
    [...spec.containers, ...spec.initContainers.filter((c) => c.restartPolicy === "Always")].map(limitOf),
  );
  return Number.isNaN(total) ? undefined : total;
}

/** Returns NaN for text that is no Kubernetes quantity. */
function parseQuantity(quantity: string | number): number {
  const [, number, unit = ""] = /^([\d.]+(?:[eE][+-]?\d+)?)([a-zA-Z]*)$/.exec(String(quantity)) ?? [];
  return Number(number) * (UNITS[unit] ?? Number.NaN);
}

function mebibytes(bytes: number): string {
  return `${Math.round(bytes / 2 ** 20)}Mi`;
}

function sum(numbers: number[]): number {
  return numbers.reduce((total, each) => total + each, 0);
}
