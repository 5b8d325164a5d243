import type { ClusterDirectory } from "../protocol/gateway/api.ts";
import { describeScope, scopeIncludes } from "../protocol/gateway/grant.ts";
import type { Profile } from "../protocol/profile.ts";
import { UserError, usageError } from "../util/errors.ts";
import { suggest } from "../util/suggest.ts";

type ListedCluster = ClusterDirectory["clusters"][0];

/**
 * Completes a profile that connects through a relay or an exposed agent. It may leave out the cluster and the namespace
 * when its token allows only one.
 */
export function chooseClusterAndNamespace(profile: Profile, directory: ClusterDirectory, url: string): Profile {
  const cluster = clusterFor(profile, directory, url);
  const where = cluster.name ? `the cluster "${cluster.name}" at ${url}` : url;
  const { namespace } = profile;
  if (namespace && !scopeIncludes(directory.namespaces, namespace)) {
    throw new UserError(`The token is not for the namespace "${namespace}".`, {
      hint: `It is for ${describeScope(directory.namespaces, "namespace")}; choose with --namespace.`,
    });
  }
  const served = [...new Set(cluster.agents.flatMap(({ serves }) => (serves === "all" ? "default" : serves)))];
  const chosen = namespace ?? served.find((name) => served.length === 1 || name === "default");
  if (chosen === undefined && served.length > 0) {
    const hint = `Pass --namespace, or add \`namespace\` to the profile. ${suggest("", served)}`;
    throw usageError(`The profile "${profile.name}" names no namespace, and ${where} has several.`, hint);
  }
  if (chosen === undefined || !cluster.agents.some(({ serves }) => scopeIncludes(serves, chosen))) {
    const wanted = chosen ? `the namespace "${chosen}"` : "the token's namespaces";
    throw new UserError(`No agent of ${where} serves ${wanted}.`, {
      hint: suggest(chosen ?? "", served) ?? "Whoever runs the cluster finds the reason with `devtunnel agent status`.",
    });
  }
  return { ...profile, cluster: cluster.name, namespace: chosen };
}

function clusterFor({ name: profile, cluster }: Profile, { clusters }: ClusterDirectory, url: string): ListedCluster {
  const [only] = clusters.length === 1 ? clusters : [];
  if (only && (cluster === undefined || only.name === undefined)) return only;
  const found = clusters.find(({ name }) => name === cluster);
  if (found) return found;
  const names = clusters.flatMap(({ name }) => name ?? []);
  const hint = suggest(cluster ?? "", names) ?? "Ask whoever runs the relay which clusters your token is for.";
  if (cluster === undefined && names.length > 0) {
    throw usageError(`The profile "${profile}" needs "cluster", since ${url} has several.`, hint);
  }
  throw new UserError(`${url} has no cluster ${cluster ? `"${cluster}" ` : ""}that the token is for.`, { hint });
}
