// The interface that istio.ts and gateway-api.ts implement, and the helpers that they share.
import type { KubeObject, Resource, Service } from "../../../kube/objects.ts";
import type { ServiceName } from "../../../protocol/tunnel/messages.ts";
import { DIVERTED_SERVICE_LABEL, managedLabels, roleOf } from "../managed-objects.ts";
import type { MeshCondition } from "./conditions.ts";

/**
 * The marker header. Our matches make the mesh set it to the Service's name on each request that it sends to the agent.
 * It proves that the matches work, and keeps the agent's own sidecar from sending a request back to the agent when the
 * agent passes it on to the real pods.
 */
export const MARK_HEADER = "x-devtunnel-mesh";

/** Describes which of a Service's requests a mesh must send to the agent. */
export interface MeshRouting {
  service: Service;
  /** The agent's namespace. */
  agent: string;
  clusterDomain: string;
  /** The Service's ports that have routes. */
  ports: { port: number; conditions: MeshCondition[] }[];
  probe: MeshCondition;
}

/** One write to a route object. `disown` also removes our labels, which makes an object that we created the user's. */
export type MeshEdit =
  | { type: "create"; object: object }
  | { type: "patch"; before: KubeObject; spec: object; disown?: boolean }
  | { type: "delete"; before: KubeObject };

/**
 * Plans the edits to one kind of mesh route object. `objects` are all objects of that kind in the Service's namespace.
 * The edits must be applied in order.
 */
export interface MeshKind {
  resource: Resource<KubeObject>;
  /** Names what installs this kind in a cluster, for error messages. */
  product: string;
  /** Returns the edits that give the mesh this routing. Throws if the kind cannot express it. */
  plan(objects: KubeObject[], routing: MeshRouting): MeshEdit[];
  undo(objects: KubeObject[], service: string): MeshEdit[];
  /** Returns those of the user's own objects that contain routes of ours. */
  editedUserObjects(objects: KubeObject[], service: string): KubeObject[];
}

const ROLE = "matches";

export function markValue({ service, namespace }: ServiceName): string {
  return `${service}.${namespace}`;
}

export function serviceNameOf({ service: { metadata } }: MeshRouting): ServiceName {
  return { service: metadata.name, namespace: metadata.namespace };
}

export function createEdit(name: string, { service, agent }: MeshRouting, spec: object): MeshEdit {
  const labels = managedLabels(ROLE, service.metadata.name, agent);
  return { type: "create", object: { metadata: { name, labels }, spec } };
}

export function isCreatedFor(object: KubeObject, service: string): boolean {
  return isCreatedByUs(object) && object.metadata.labels[DIVERTED_SERVICE_LABEL] === service;
}

export function isCreatedByUs(object: KubeObject): boolean {
  return roleOf(object) === ROLE;
}
