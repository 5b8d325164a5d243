// Says in which way a Service's requests are taken. The names of the ways are the values of --via.
import type { DiversionReport, DivertResult, Via } from "../../shared/protocol/tunnel/messages.ts";
import { pluralize } from "./text.ts";

const MEANINGS = new Map<string, string>(
  Object.entries({
    pod: "a router takes the requests inside each pod, and the Service is unchanged",
    selector: "the Service selects the agent, so everyone's requests pass it",
    slices: "the Service's EndpointSlices lead to the agent, so everyone's requests pass it",
    istio: "a VirtualService sends the matching requests to the agent",
    gateway: "an HTTPRoute sends the matching requests to the agent",
  } satisfies Record<Via, string>),
);

const ATTACHED_NOTE =
  "The router is an ephemeral container. It stays in each pod's spec until the pod is replaced, and has no effect once unused.";

/** Returns the short form for a table, such as "selector" or "pod (2 of 3 pods)". */
export function viaText({ via = "-", pods }: { via?: string | undefined; pods?: DiversionReport["pods"] }): string {
  return pods ? `${via} (${pods.routed} of ${pluralize(pods.ready, "pod")})` : via;
}

/** Returns the rows for `detailLines` with which a command says how it takes the requests of these Services. */
export function viaDetails(diverted: DivertResult[]): string[][] {
  const ways = new Set(
    diverted.map(({ diversion }) => [viaText(diversion), MEANINGS.get(diversion.via)].filter(Boolean).join(": ")),
  );
  const lines = [...ways, ...(diverted.some(hasAttachedRouters) ? [ATTACHED_NOTE] : [])];
  return lines.map((line, index) => [index === 0 ? "Via" : "", line]);
}

/** With `--via pod`, the agent lists only the ports that attached routers take, and leaves out those of sidecars. */
export function hasAttachedRouters({ diversion, workload }: DivertResult): boolean {
  return diversion.via === "pod" && workload.podPorts.length > 0;
}
