import { type Cluster, hasStatus } from "../../../shared/kube/cluster.ts";
import { accessTo } from "../../../shared/kube/paths.ts";
import type { MeshVia } from "../../../shared/protocol/tunnel/messages.ts";
import { MESH_KINDS } from "../../../shared/resources/intercept/mesh/mesh.ts";
import { UserError } from "../../../shared/util/errors.ts";

const MESH_VERBS = ["list", "watch", "create", "patch", "delete"];

/** Throws unless the cluster has this mesh's kind of route, and the agent may write it. */
export async function requireMeshKind(cluster: Cluster, via: MeshVia, namespace: string): Promise<void> {
  const { resource, product } = MESH_KINDS[via];
  const allowed = await Promise.all(MESH_VERBS.map((verb) => cluster.can(accessTo(verb, resource, namespace))));
  const missing = MESH_VERBS.filter((_, index) => !allowed[index]);
  if (missing.length > 0) {
    throw new UserError(
      `--via ${via} needs the agent to ${missing.join(", ")} ${resource.plural} in ${namespace}, and it may not.`,
      { hint: "Someone who has those rights must run `devtunnel agent install`." },
    );
  }
  await cluster.list(resource, { namespace }).catch((error: unknown) => {
    if (!hasStatus(error, 404)) throw error;
    throw new UserError(
      `--via ${via} needs the kind ${resource.kind} (${resource.apiVersion}), which this cluster lacks.`,
      { hint: `It comes with ${product}. Without a mesh, leave out --via.` },
    );
  });
}
