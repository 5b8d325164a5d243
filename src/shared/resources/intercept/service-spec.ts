// Pure functions that compute a Service's selector and ports, both diverted and restored.
import { isDeepStrictEqual } from "node:util";
import { AGENT_NAME } from "../../kube/agent-constants.ts";
import type { KubeObject, Service, ServicePort } from "../../kube/objects.ts";
import { UNDO_ANNOTATION, type UndoRecord } from "./undo-record.ts";

/** The part of a Service that diverting changes. */
export interface ServiceRouting {
  selector: Record<string, string>;
  ports: ServicePort[];
}

/**
 * No pod has this label, so a selector that includes it leaves our detour slice as the Service's only ready endpoints.
 */
const NO_POD_KEY = "devtunnel/diverted";

/** Returns the selector key that points at the agent, if there is one. */
export function agentSelectorKey(selector: Record<string, string>): string | undefined {
  return Object.keys(selector).find((key) => selector[key] === AGENT_NAME);
}

/**
 * Returns the selector and ports as the Service's owners want them: our changes undone, and their later changes kept.
 */
export function declaredSpec({ spec }: Service, record: UndoRecord | undefined): ServiceRouting {
  const live = without(spec.selector, NO_POD_KEY);
  if (record?.via !== "selector") return { selector: live, ports: spec.ports };
  const key = agentSelectorKey(live);
  return {
    selector: key === undefined ? live : { ...record.selector, ...without(live, key) },
    ports: spec.ports.map((port) => {
      const mapping = record.ports.find(
        (each) => each.agentPort === port.targetPort && each.protocol === port.protocol,
      );
      return mapping ? { ...port, targetPort: mapping.targetPort } : port;
    }),
  };
}

/**
 * Returns the spec for `--via selector`. `key` must be one of the Service's own selector keys, so that applying its
 * manifest again overwrites our value. A key of our own would stay, and the Service would select nothing.
 */
export function specBySelector(declared: ServiceRouting, record: UndoRecord, key: string): ServiceRouting {
  return {
    selector: { [key]: AGENT_NAME },
    ports: declared.ports.map((port, index) => ({ ...port, targetPort: record.ports[index]?.agentPort })),
  };
}

export function specBySlices(declared: ServiceRouting): ServiceRouting {
  return { selector: { ...declared.selector, [NO_POD_KEY]: "true" }, ports: declared.ports };
}

export function sameSpec(a: ServiceRouting, b: ServiceRouting): boolean {
  return isDeepStrictEqual(a.selector, b.selector) && isDeepStrictEqual(a.ports, b.ports);
}

/** Builds the merge patch for `spec` that turns `from` into `to`. */
export function specPatch(from: ServiceRouting, to: ServiceRouting): object {
  const dropped = Object.fromEntries(Object.keys(from.selector).map((key) => [key, null]));
  return { selector: { ...dropped, ...to.selector }, ports: to.ports };
}

/**
 * Builds the one patch that gives the Service this spec and undo record, or returns undefined if it has both. The patch
 * names the resourceVersion, so it fails if the Service has changed since it was read.
 */
export function servicePatch(
  service: Service,
  spec: ServiceRouting,
  record: UndoRecord | undefined,
): object | undefined {
  const { annotations, resourceVersion } = service.metadata;
  const text = record && JSON.stringify(record);
  if (sameSpec(service.spec, spec) && annotations[UNDO_ANNOTATION] === text) return undefined;
  return {
    metadata: { resourceVersion, annotations: { [UNDO_ANNOTATION]: text ?? null } },
    spec: specPatch(service.spec, spec),
  };
}

/** Names the field manager that last wrote a field, according to `managedFields`. */
export function lastWriter({ metadata }: KubeObject, field: string): string | undefined {
  return metadata.managedFields
    .filter(({ fieldsV1 }) => JSON.stringify(fieldsV1 ?? {}).includes(`"f:${field}"`))
    .sort((a, b) => String(a.time).localeCompare(String(b.time)))
    .at(-1)?.manager;
}

function without(selector: Record<string, string>, key: string): Record<string, string> {
  return Object.fromEntries(Object.entries(selector).filter(([name]) => name !== key));
}
