// Helpers for naming and building the objects of an install.
import type { KubeObject, Resource } from "../../kube/objects.ts";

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
