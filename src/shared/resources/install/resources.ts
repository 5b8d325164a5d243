import * as v from "valibot";
import { KubeObject, type Resource, resource } from "../../kube/objects.ts";

const RBAC = "rbac.authorization.k8s.io/v1";
const Names = v.nullish(v.array(v.string()), () => []);

const Role = v.looseObject({
  ...KubeObject.entries,
  rules: v.nullish(v.array(v.looseObject({ resources: Names, verbs: Names })), () => []),
});
export type Role = v.InferOutput<typeof Role>;

const Event = v.looseObject({
  ...KubeObject.entries,
  involvedObject: v.looseObject({ uid: v.optional(v.string()) }),
  type: v.optional(v.string()),
  reason: v.optional(v.string(), ""),
  message: v.optional(v.string(), ""),
});
export type Event = v.InferOutput<typeof Event>;

export const NAMESPACES: Resource<KubeObject> = resource("v1", "Namespace", "namespaces", KubeObject, false);
export const ACCOUNTS: Resource<KubeObject> = resource("v1", "ServiceAccount", "serviceaccounts", KubeObject);
export const CONFIG_MAPS: Resource<KubeObject> = resource("v1", "ConfigMap", "configmaps", KubeObject);
export const SECRETS: Resource<KubeObject> = resource("v1", "Secret", "secrets", KubeObject);
export const INGRESSES: Resource<KubeObject> = resource("networking.k8s.io/v1", "Ingress", "ingresses", KubeObject);
export const ROUTES: Resource<KubeObject> = resource("route.openshift.io/v1", "Route", "routes", KubeObject);
export const EVENTS: Resource<Event> = resource("v1", "Event", "events", Event);
export const ROLES: Resource<Role> = resource(RBAC, "Role", "roles", Role);
export const BINDINGS: Resource<KubeObject> = resource(RBAC, "RoleBinding", "rolebindings", KubeObject);
export const CLUSTER_ROLES: Resource<Role> = resource(RBAC, "ClusterRole", "clusterroles", Role, false);
export const CLUSTER_BINDINGS: Resource<KubeObject> = resource(
  RBAC,
  "ClusterRoleBinding",
  "clusterrolebindings",
  KubeObject,
  false,
);

/** Names one object. `namespace` is "" for an object that has none. */
export interface Ref {
  resource: Resource<KubeObject>;
  namespace: string;
  name: string;
}

/** An object as it should be. */
export interface Wanted extends Ref {
  body: object;
}

/** An agent or a relay: what most of its objects are called, and the labels of all of them. */
export interface Owner {
  name: string;
  namespace: string;
  labels: Record<string, string>;
}

export function objectOf(
  { resource, namespace, name, labels }: Ref & Partial<Owner>,
  content: object,
  annotations?: Record<string, string>,
): Wanted {
  const metadata = { name, namespace: namespace || undefined, labels, annotations };
  // A copy, without what is undefined, and because YAML would print what two objects share as anchors.
  const text = JSON.stringify({ apiVersion: resource.apiVersion, kind: resource.kind, metadata, ...content });
  return { resource, namespace, name, body: JSON.parse(text) };
}

/** The content of a binding that gives `role` to the owner's ServiceAccount. */
export function bindingOf(role: Ref, { name, namespace }: Owner): object {
  return {
    roleRef: { apiGroup: "rbac.authorization.k8s.io", kind: role.resource.kind, name: role.name },
    subjects: [{ kind: "ServiceAccount", name, namespace }],
  };
}

export function keyOf({ resource, namespace, name }: Ref): string {
  return `${resource.kind} ${namespace ? `${namespace}/` : ""}${name}`;
}
