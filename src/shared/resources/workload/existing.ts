import { ROLE_LABEL } from "../../kube/agent-constants.ts";
import type { Cluster } from "../../kube/cluster.ts";
import type { KubeObject, Resource } from "../../kube/objects.ts";
import { UserError } from "../../util/errors.ts";
import { suggest } from "../../util/suggest.ts";

/** An object that the user has named. Rejects if there is none, with a hint at what they may have meant. */
export async function getExisting<T extends KubeObject>(
  cluster: Cluster,
  resource: Resource<T>,
  namespace: string,
  name: string,
): Promise<T> {
  const object = await cluster.get(resource, namespace, name);
  if (object) return object;
  throw new UserError(`There is no ${resource.kind} "${name}" in the namespace "${namespace}".`, {
    hint: (await suggestObject(cluster, resource, namespace, name)) ?? "Choose another namespace with --namespace.",
  });
}

/** A hint from the objects that the user may list, without devtunnel's own. */
export async function suggestObject(
  cluster: Cluster,
  resource: Resource<KubeObject>,
  namespace: string,
  typed: string,
): Promise<string | undefined> {
  const others = await cluster.list(resource, { namespace }).catch(() => []);
  const names = others.flatMap(({ metadata }) => (metadata.labels[ROLE_LABEL] ? [] : metadata.name));
  return suggest(typed, names);
}
