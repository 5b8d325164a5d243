// The Kubernetes kinds that devtunnel uses besides the common ones in kube/objects.ts.
import * as v from "valibot";
import { KubeObject, type Resource, resource } from "../kube/objects.ts";

const RBAC = "rbac.authorization.k8s.io/v1";
const Names = v.nullish(v.array(v.string()), () => []);

const RbacRole = v.looseObject({
  ...KubeObject.entries,
  rules: v.nullish(v.array(v.looseObject({ resources: Names, verbs: Names })), () => []),
});
export type RbacRole = v.InferOutput<typeof RbacRole>;

const KubeEvent = v.looseObject({
  ...KubeObject.entries,
  involvedObject: v.looseObject({ uid: v.optional(v.string()) }),
  type: v.optional(v.string()),
  reason: v.optional(v.string(), ""),
  message: v.optional(v.string(), ""),
});
export type KubeEvent = v.InferOutput<typeof KubeEvent>;

export const NAMESPACES: Resource<KubeObject> = resource("v1", "Namespace", "namespaces", KubeObject, false);
export const SERVICE_ACCOUNTS: Resource<KubeObject> = resource("v1", "ServiceAccount", "serviceaccounts", KubeObject);
export const CONFIG_MAPS: Resource<KubeObject> = resource("v1", "ConfigMap", "configmaps", KubeObject);
export const SECRETS: Resource<KubeObject> = resource("v1", "Secret", "secrets", KubeObject);
export const INGRESSES: Resource<KubeObject> = resource("networking.k8s.io/v1", "Ingress", "ingresses", KubeObject);
export const OPENSHIFT_ROUTES: Resource<KubeObject> = resource("route.openshift.io/v1", "Route", "routes", KubeObject);
export const EVENTS: Resource<KubeEvent> = resource("v1", "Event", "events", KubeEvent);
export const ROLES: Resource<RbacRole> = resource(RBAC, "Role", "roles", RbacRole);
export const ROLE_BINDINGS: Resource<KubeObject> = resource(RBAC, "RoleBinding", "rolebindings", KubeObject);
export const CLUSTER_ROLES: Resource<RbacRole> = resource(RBAC, "ClusterRole", "clusterroles", RbacRole, false);
export const CLUSTER_ROLE_BINDINGS: Resource<KubeObject> = resource(
  RBAC,
  "ClusterRoleBinding",
  "clusterrolebindings",
  KubeObject,
  false,
);

/** Names one object. `namespace` is "" for a cluster-scoped object. */
export interface ResourceRef {
  resource: Resource<KubeObject>;
  namespace: string;
  name: string;
}

/** An object as it should be in the cluster. */
export interface DesiredObject extends ResourceRef {
  body: object;
}

/** One installed agent or relay: the name that most of its objects have, and the labels that all of them have. */
export interface Installation {
  name: string;
  namespace: string;
  labels: Record<string, string>;
}

export function desiredObject(
  { resource, namespace, name, labels }: ResourceRef & Partial<Installation>,
  content: object,
  annotations?: Record<string, string>,
): DesiredObject {
  const metadata = { name, namespace: namespace || undefined, labels, annotations };
  // Going through JSON drops undefined fields, and copies shared values, which YAML would otherwise print as anchors.
  const text = JSON.stringify({ apiVersion: resource.apiVersion, kind: resource.kind, metadata, ...content });
  return { resource, namespace, name, body: JSON.parse(text) };
}

/** Builds the content of a binding that gives `role` to the installation's ServiceAccount. */
export function roleBindingContent(role: ResourceRef, { name, namespace }: Installation): object {
  return {
    roleRef: { apiGroup: "rbac.authorization.k8s.io", kind: role.resource.kind, name: role.name },
    subjects: [{ kind: "ServiceAccount", name, namespace }],
  };
}

export function objectKey({ resource, namespace, name }: ResourceRef): string {
  return `${resource.kind} ${namespace ? `${namespace}/` : ""}${name}`;
}
