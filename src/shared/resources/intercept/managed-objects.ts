// This folder describes the changes that divert a Service, and how to undo them. The agent makes those changes, and the
// CLI undoes them when an agent is gone. service-spec.ts has the change to the Service itself, undo-record.ts the
// annotation that makes it reversible, and mesh/ the changes to a service mesh's routes.
//
// This file builds the objects that devtunnel manages beside a diverted Service. Each has one of these roles:
//   origin    a Service with the real selector, so that Kubernetes goes on tracking the real pods
//   fallback  EndpointSlices of the real pods, which kube-proxy uses only while no endpoint is ready
//   detour    an EndpointSlice that points at one agent pod, when diverting by slices
//   entry     a Service that leads to the agent, when diverting by a mesh, which needs none of the others
import { createHash } from "node:crypto";
import { AGENT_NAME, ROLE_LABEL } from "../../kube/agent-constants.ts";
import { FIELD_MANAGER } from "../../kube/cluster.ts";
import {
  type Endpoint,
  type EndpointSlice,
  type KubeObject,
  SERVICE_NAME_LABEL,
  type Service,
} from "../../kube/objects.ts";
import type { ServiceRouting } from "./service-spec.ts";
import { readUndoRecord, UNDO_ANNOTATION, UNDO_COPY_ANNOTATION, type UndoRecord } from "./undo-record.ts";

/** This label on a managed object holds the name of the diverted Service. */
export const DIVERTED_SERVICE_LABEL = "devtunnel/service";

/** This label on a managed object holds the namespace of the agent that made it. */
export const MADE_BY_LABEL = "devtunnel/agent";

const MAX_ENDPOINTS_PER_SLICE = 1000;

export interface OwnerReference {
  apiVersion: string;
  kind: string;
  name: string;
  uid: string;
}

export interface SliceDraft extends Pick<EndpointSlice, "addressType" | "ports" | "endpoints"> {
  metadata: { name: string; labels: Record<string, string>; ownerReferences: OwnerReference[] };
}

interface OriginDraft {
  metadata: SliceDraft["metadata"] & { annotations: Record<string, string> };
  spec: ServiceRouting;
}

interface EntryDraft {
  metadata: Omit<OriginDraft["metadata"], "ownerReferences">;
  spec: ServiceRouting;
}

type AgentPod = Record<"name" | "namespace" | "uid" | "address" | "node", string>;

/** Returns the role label of an object that devtunnel made, or undefined for anyone else's object. */
export function roleOf({ metadata }: KubeObject): string | undefined {
  return metadata.labels[ROLE_LABEL];
}

/** Names a Service that is diverted, or that still has managed objects. */
export interface DiversionRef {
  namespace: string;
  service: string;
  /** The namespace of the agent that diverted it. */
  agent: string;
}

/** Returns the diversion that this Service is part of, as the diverted Service or as its origin or entry Service. */
export function diversionRefOf(service: Service): DiversionRef | undefined {
  const { namespace, name, labels } = service.metadata;
  const agent = readUndoRecord(service)?.agent ?? labels[MADE_BY_LABEL];
  return agent === undefined ? undefined : { namespace, service: labels[DIVERTED_SERVICE_LABEL] ?? name, agent };
}

export function isAgentEndpoint({ targetRef }: Endpoint): boolean {
  return targetRef?.name?.startsWith(AGENT_NAME) ?? false;
}

export function originName(service: string): string {
  return managedName(service, "origin");
}

export function entryName(service: string): string {
  return managedName(service, "entry");
}

/**
 * Builds the entry Service. It has no owner, because its undo record must outlast the diverted Service: our matches
 * still have to be removed from the mesh after that is deleted.
 */
export function entryService({ metadata, spec }: Service, record: UndoRecord): EntryDraft {
  const ports = spec.ports
    .filter(({ protocol }) => protocol === "TCP")
    .map(({ nodePort, ...port }, index) => ({ ...port, targetPort: record.ports[index]?.agentPort }));
  return {
    metadata: {
      name: entryName(metadata.name),
      labels: managedLabels("entry", metadata.name, record.agent),
      annotations: { [UNDO_ANNOTATION]: JSON.stringify(record) },
    },
    spec: { selector: metadata.namespace === record.agent ? { [ROLE_LABEL]: "agent" } : {}, ports },
  };
}

export function entrySlice(service: string, entry: Service, record: UndoRecord, pod: AgentPod): SliceDraft {
  const slice = detourSlice(entry.metadata.name, record, pod, [ownerReference(entry)]);
  const labels = { ...slice.metadata.labels, ...managedLabels("entry", service, record.agent) };
  return { ...slice, metadata: { ...slice.metadata, labels } };
}

/** Builds the origin Service. It is headless, so it costs no cluster IP, kube-proxy rule or variable in new pods. */
export function originService(service: Service, declared: ServiceRouting, record: UndoRecord): OriginDraft {
  const { name } = service.metadata;
  const { ipFamilies, ipFamilyPolicy, publishNotReadyAddresses } = service.spec;
  const ports = declared.ports.map(({ name, port, protocol, targetPort }) => ({
    ...(name === undefined ? {} : { name }),
    port,
    protocol,
    targetPort: targetPort ?? port,
  }));
  const rest = { clusterIP: "None", ipFamilies, ipFamilyPolicy, publishNotReadyAddresses };
  return {
    metadata: {
      name: originName(name),
      labels: managedLabels("origin", name, record.agent),
      annotations: { [UNDO_COPY_ANNOTATION]: JSON.stringify(record) },
      ownerReferences: [ownerReference(service)],
    },
    spec: { ...rest, selector: declared.selector, ports },
  };
}

/**
 * Builds the fallback slices, which list the ready pods as terminating but serving. The origin Service owns them, so
 * that someone who may not write EndpointSlices can still remove them by deleting it.
 */
export function fallbackSlices(service: string, origin: Service, pods: EndpointSlice[], agent: string): SliceDraft[] {
  const drafts = new Map<string, SliceDraft>();
  for (const { addressType, ports, endpoints } of pods) {
    const sorted = ports.toSorted((a, b) => a.name.localeCompare(b.name));
    const name = `${service}-devtunnel-${digest(JSON.stringify([addressType, sorted]))}`;
    const metadata = {
      name,
      labels: sliceLabels("fallback", service, agent),
      ownerReferences: [ownerReference(origin)],
    };
    for (const { addresses, nodeName, targetRef, conditions } of endpoints) {
      if (conditions.ready === false) continue;
      const draft = drafts.get(name) ?? { metadata, addressType, ports: sorted, endpoints: [] };
      drafts.set(name, draft);
      if (draft.endpoints.length === MAX_ENDPOINTS_PER_SLICE) break;
      if (draft.endpoints.some((each) => each.addresses[0] === addresses[0])) continue;
      const lastResort = { ready: false, serving: true, terminating: true };
      draft.endpoints.push({ addresses, nodeName, targetRef, conditions: lastResort });
    }
  }
  return [...drafts.values()];
}

export function detourSlice(
  service: string,
  record: UndoRecord,
  pod: AgentPod,
  ownerReferences: OwnerReference[],
): SliceDraft {
  const { name, namespace, uid, address, node } = pod;
  return {
    metadata: { name: `${service}-${name}`, labels: sliceLabels("detour", service, namespace), ownerReferences },
    addressType: address.includes(":") ? "IPv6" : "IPv4",
    ports: record.ports.map(({ name, protocol, agentPort }) => ({ name, protocol, port: agentPort })),
    endpoints: [
      {
        addresses: [address],
        nodeName: node,
        targetRef: { kind: "Pod", name, namespace, uid },
        conditions: { ready: true, serving: true, terminating: false },
      },
    ],
  };
}

export function managedLabels(role: string, service: string, agent: string): Record<string, string> {
  return { [ROLE_LABEL]: role, [DIVERTED_SERVICE_LABEL]: service, [MADE_BY_LABEL]: agent };
}

function sliceLabels(role: string, service: string, agent: string): Record<string, string> {
  return {
    ...managedLabels(role, service, agent),
    [SERVICE_NAME_LABEL]: service,
    "endpointslice.kubernetes.io/managed-by": FIELD_MANAGER,
  };
}

/** A name may have 63 characters, so a long Service name is shortened, and kept unique by a hash. */
export function managedName(service: string, role: string): string {
  const name = `${service}-devtunnel-${role}`;
  return name.length <= 63 ? name : `${service.slice(0, 36)}-${digest(service)}-devtunnel-${role}`;
}

export function ownerReference({ metadata: { name, uid } }: Service): OwnerReference {
  return { apiVersion: "v1", kind: "Service", name, uid };
}

function digest(text: string): string {
  return createHash("sha256").update(text).digest("hex").slice(0, 8);
}
