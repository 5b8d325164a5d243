// This folder builds the Kubernetes objects that devtunnel writes, and reads them back: those that divert a Service
// (intercept/), those of the agent and the relay (install/), and the copies of a workload (workload/ and sandbox.ts).
// This file defines the kinds that they need besides the common ones in kube/objects.ts.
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
