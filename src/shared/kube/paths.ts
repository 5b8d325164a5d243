import { usageError } from "../util/errors.ts";
import { oneLine } from "../util/one-line.ts";
import type { ResourceAccess } from "./cluster.ts";
import type { Resource } from "./objects.ts";

export type QueryParameters = Record<string, string | string[] | undefined>;

/** Returns an object's path. Without `name` it is the collection's, and without `namespace` it spans all namespaces. */
export function resourcePath(resource: Resource<unknown>, namespace: string | undefined, name?: string): string {
  const root = resource.apiVersion.includes("/") ? "apis" : "api";
  const scope = resource.namespaced && namespace ? `/namespaces/${segment(namespace)}` : "";
  return `/${root}/${resource.apiVersion}${scope}/${resource.plural}${name === undefined ? "" : `/${segment(name)}`}`;
}

export function withQuery(path: string, query: QueryParameters): string {
  const parameters = new URLSearchParams();
  for (const [name, values] of Object.entries(query)) {
    for (const value of [values ?? []].flat()) parameters.append(name, value);
  }
  return parameters.size > 0 ? `${path}?${parameters}` : path;
}

export function accessTo(
  verb: string,
  resource: Resource<unknown>,
  namespace: string | undefined,
  name?: string,
): ResourceAccess {
  const group = resource.apiVersion.includes("/") ? (resource.apiVersion.split("/")[0] ?? "") : "";
  return { verb, group, resource: resource.plural, namespace: resource.namespaced ? namespace : undefined, name };
}

/** An empty name or "." would address the collection, and ".." the namespace, which would be disastrous in a DELETE. */
function segment(name: string): string {
  if (/^\.{0,2}$|[/%]/.test(name)) throw usageError(`"${oneLine(name)}" cannot be the name of a Kubernetes object.`);
  return encodeURIComponent(name);
}
