import type { KubeObject, Resource, Service } from "../../../kube/objects.ts";
import type { ServiceName } from "../../../protocol/tunnel/messages.ts";
import { DIVERTED_SERVICE_LABEL, managedLabels, roleOf } from "../managed-objects.ts";
import type { MeshCondition } from "./conditions.ts";

/**
 * The mesh sets it to the Service's name on each request that it sends to the agent. That proves the matches, and
 * keeps a sidecar of the agent's own from sending back what the agent passes on to the pods.
 */
export const MARK_HEADER = "x-devtunnel-mesh";

/** What a mesh is to send to the agent. */
export interface MeshRouting {
  service: Service;
  /** The agent's namespace. */
  agent: string;
  clusterDomain: string;
  /** The Service's ports that have routes. */
  ports: { port: number; conditions: MeshCondition[] }[];
  probe: MeshCondition;
}

export type MeshEdit =
  | { type: "create"; object: object }
  | { type: "patch"; before: KubeObject; spec: object; disown?: boolean }
  | { type: "delete"; before: KubeObject };

/** One kind of mesh route. `objects` are all of that kind in the Service's namespace, and edits are made in order. */
export interface MeshKind {
  resource: Resource<KubeObject>;
  /** What brings the kind to a cluster. */
  product: string;
  /** Throws for what the kind cannot express. */
  plan(objects: KubeObject[], demand: MeshRouting): MeshEdit[];
  undo(objects: KubeObject[], service: string): MeshEdit[];
  /** Those of the user's objects that hold entries of ours. */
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
