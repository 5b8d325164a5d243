import { type EndpointSlice, SERVICE_NAME_LABEL } from "../../shared/kube/objects.ts";
import type { RequestEvent } from "../../shared/protocol/traffic/tap-stream.ts";
import { DIVERTED_SERVICE_LABEL } from "../../shared/resources/intercept/managed-objects.ts";
import type { ClusterCache } from "../cluster-cache.ts";

type Caller = Pick<RequestEvent, "from" | "fromAgent">;

/** Names the Services behind an address. It reads the slices once, which will do for the seconds that a trace lasts. */
export function callerLookup(
  view: ClusterCache,
  agentAddress: string,
  maySee: (namespace: string) => boolean,
): (address: string) => Caller {
  let names: Map<string, Set<string>> | undefined;
  return (address) => {
    if (address === agentAddress) return { from: [], fromAgent: true };
    names ??= servicesByAddress(view.allSlices().filter(({ metadata }) => maySee(metadata.namespace)));
    return { from: [...(names.get(address) ?? [])] };
  };
}

function servicesByAddress(slices: EndpointSlice[]): Map<string, Set<string>> {
  const names = new Map<string, Set<string>>();
  for (const { metadata, endpoints } of slices) {
    // A diverted Service's pods are those of its companion.
    const name = `${metadata.labels[DIVERTED_SERVICE_LABEL] ?? metadata.labels[SERVICE_NAME_LABEL]}.${metadata.namespace}`;
    for (const address of endpoints.flatMap(({ addresses }) => addresses)) {
      names.set(address, (names.get(address) ?? new Set<string>()).add(name));
    }
  }
  return names;
}
