import type { KubeObject, Resource, Service } from "../../../kube/objects.ts";
import type { ServiceName } from "../../../protocol/tunnel/messages.ts";
import { COMPANION_OF_LABEL, companionLabels, roleOf } from "../companions.ts";
import type { Condition } from "./conditions.ts";

/**
 * The mesh sets it to the Service's name on each request that it sends to the agent. That proves the matches, and
 * keeps a sidecar of the agent's own from sending back what the agent passes on to the pods.
 */
export const MARK_HEADER = "x-devtunnel-mesh";

/** What a mesh is to send to the agent. */
export interface Demand {
  service: Service;
  /** The agent's namespace. */
  agent: string;
  clusterDomain: string;
  /** The Service's ports that have routes. */
  ports: { port: number; conditions: Condition[] }[];
  probe: Condition;
}

export type Edit =
  | { type: "create"; object: object }
  | { type: "patch"; before: KubeObject; spec: object; disown?: boolean }
  | { type: "delete"; before: KubeObject };

/** One kind of mesh route. `objects` are all of that kind in the Service's namespace, and edits are made in order. */
export interface MeshKind {
  resource: Resource<KubeObject>;
  /** What brings the kind to a cluster. */
  product: string;
  /** Throws for what the kind cannot express. */
  plan(objects: KubeObject[], demand: Demand): Edit[];
  undo(objects: KubeObject[], service: string): Edit[];
  /** Those of the user's objects that hold entries of ours. */
  entered(objects: KubeObject[], service: string): KubeObject[];
}

const ROLE = "matches";

export function markOf({ service, namespace }: ServiceName): string {
  return `${service}.${namespace}`;
}

export function nameIn({ service: { metadata } }: Demand): ServiceName {
  return { service: metadata.name, namespace: metadata.namespace };
}

export function creation(name: string, { service, agent }: Demand, spec: object): Edit {
  const labels = companionLabels(ROLE, service.metadata.name, agent);
  return { type: "create", object: { metadata: { name, labels }, spec } };
}

export function isCreatedFor(object: KubeObject, service: string): boolean {
  return isCreatedByUs(object) && object.metadata.labels[COMPANION_OF_LABEL] === service;
}

export function isCreatedByUs(object: KubeObject): boolean {
  return roleOf(object) === ROLE;
}
