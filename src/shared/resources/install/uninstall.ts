import { AGENT_TOKENS } from "../../gateway/tokens/config-map-watch.ts";
import { AGENT_NAME, OWNING_AGENT_LABEL, ROLE_LABEL } from "../../kube/agent-constants.ts";
import { type Cluster, unlessForbidden } from "../../kube/cluster.ts";
import { DEPLOYMENTS, SERVICES } from "../../kube/objects.ts";
import { accessTo } from "../../kube/paths.ts";
import { type AgentScope, parseScope } from "../agent-settings.ts";
import { restoreAbandoned } from "../intercept/abandoned.ts";
import { CONFIG_MAPS, INGRESSES, OPENSHIFT_ROUTES, SECRETS, SERVICE_ACCOUNTS } from "../kinds.ts";
import { ENABLED_ROLE } from "../router/enabled-record.ts";
import { RELAY_SECRET } from "./agent-exposure.ts";
import { AGENT_LABELS, installedSettings } from "./deployment.ts";
import { SCOPE_ANNOTATION } from "./manifest.ts";
import type { ResourceRef } from "./objects.ts";
import { agentRoles, missingPermissions, missingPermissionsError, roleRefs } from "./permissions.ts";
import { type InstallProgress, waitUntilAgentEnded } from "./rollout.ts";

interface UninstallResult {
  /** False if none of the agent's objects existed. */
  removed: boolean;
  /** The Services that the agent had left diverted, and that the uninstall restored. */
  restored: string[];
  /** The namespaces that the agent served. */
  scope: AgentScope;
}

/** Removes the agent in `namespace`, but not the namespace. If it is interrupted, running it again finishes the job. */
export async function uninstallAgent(
  cluster: Cluster,
  namespace: string,
  progress: InstallProgress,
): Promise<UninstallResult> {
  const [deployment, account, configMaps, exposureObjects] = await Promise.all([
    cluster.get(DEPLOYMENTS, namespace, AGENT_NAME),
    cluster.get(SERVICE_ACCOUNTS, namespace, AGENT_NAME),
    cluster.list(CONFIG_MAPS, { namespace, labels: AGENT_LABELS }),
    findExposureObjects(cluster, namespace),
  ]);
  const scope = deployment
    ? installedSettings(deployment.spec.template, namespace).scope
    : parseScope(account?.metadata.annotations[SCOPE_ANNOTATION] ?? namespace);
  const first: ResourceRef = { resource: DEPLOYMENTS, namespace, name: AGENT_NAME };
  const last: ResourceRef = { resource: SERVICE_ACCOUNTS, namespace, name: AGENT_NAME };
  const between: ResourceRef[] = [
    ...configMaps.map(({ metadata: { name } }) => ({ resource: CONFIG_MAPS, namespace, name })),
    ...exposureObjects,
    ...(await findRecords(cluster, namespace, scope)),
    ...agentRoles(namespace, scope).flatMap(roleRefs),
  ];
  const needed = [first, ...between, last].map((ref) => accessTo("delete", ref.resource, ref.namespace));
  const missing = await missingPermissions(cluster, needed);
  if (missing.length > 0)
    throw missingPermissionsError("uninstall the agent", missing, "Ask an admin to run this command.");

  const remove = (ref: ResourceRef): Promise<boolean> => cluster.delete(ref.resource, ref.namespace, ref.name);
  // The Deployment goes first: the agent restores its Services as it shuts down, and needs its roles until then.
  const removed = [await remove(first)];
  progress("Waiting for the agent to restore its Services and end");
  if (!(await waitUntilAgentEnded(cluster, namespace))) progress("The agent's pod does not end; going on without it");
  const restored = await restoreAbandoned(cluster, { namespaces: scope, agentNamespace: namespace });
  progress("Removing the agent's roles and code");
  removed.push(...(await Promise.all(between.map(remove))), await remove(last));
  return { removed: removed.includes(true), restored, scope };
}

/**
 * Finds the Services that store this agent's preview links, and what it has enabled by routers. If they stayed, they
 * would take effect with the next agent.
 */
async function findRecords(cluster: Cluster, home: string, scope: AgentScope): Promise<ResourceRef[]> {
  const labels = { [ROLE_LABEL]: ["preview", ENABLED_ROLE], [OWNING_AGENT_LABEL]: home };
  const lists = (scope === "all" ? [undefined] : scope).map((namespace) =>
    unlessForbidden(cluster.list(SERVICES, { namespace, labels })),
  );
  const records = (await Promise.all(lists)).flatMap((list) => list ?? []);
  return records.map(({ metadata: { namespace, name } }) => ({ resource: SERVICES, namespace, name }));
}

/**
 * Finds the objects that expose the agent, and its tokens. If the tokens stayed, they would work with the next agent.
 */
async function findExposureObjects(cluster: Cluster, namespace: string): Promise<ResourceRef[]> {
  const candidates: ResourceRef[] = [
    ...[SERVICES, INGRESSES, OPENSHIFT_ROUTES].map((resource) => ({ resource, namespace, name: AGENT_NAME })),
    { resource: SECRETS, namespace, name: RELAY_SECRET },
    { resource: CONFIG_MAPS, namespace, name: AGENT_TOKENS },
  ];
  const found = await Promise.all(
    candidates.map(({ resource, name }) => unlessForbidden(cluster.get(resource, namespace, name))),
  );
  return candidates.filter((_, index) => found[index]?.metadata.labels[ROLE_LABEL]);
}
