// Defines the agent's RBAC rules, and checks and explains which permissions the user lacks.

import { AGENT_NAME, agentRoleName } from "../../kube/agent-constants.ts";
import type { Cluster, ResourceAccess } from "../../kube/cluster.ts";
import { UserError } from "../../util/errors.ts";
import { groupBy } from "../../util/group-by.ts";
import type { AgentScope } from "../agent-settings.ts";
import { CLUSTER_ROLE_BINDINGS, CLUSTER_ROLES, type RbacRole, ROLE_BINDINGS, ROLES } from "../kinds.ts";
import type { ResourceRef } from "./objects.ts";

export interface PolicyRule {
  apiGroups: string[];
  resources: string[];
  verbs: string[];
  resourceNames?: string[];
}

/** One of the agent's Roles or ClusterRoles, and its binding. */
export interface RoleAndBinding {
  role: ResourceRef;
  binding: ResourceRef;
}

const READ = ["get", "list", "watch"];
const WRITE = ["create", "patch", "delete"];
const MAX_NAMED_KINDS = 2;

export function policyRule(group: string, resources: string[], verbs: string[]): PolicyRule {
  return { apiGroups: [group], resources, verbs };
}

/** Kubernetes' built-in `admin` role lacks this permission, so a namespace's admin cannot grant it to the agent. */
export const SLICE_WRITES: PolicyRule = policyRule("discovery.k8s.io", ["endpointslices"], WRITE);

/** To attach routers, which Kubernetes' `admin` role does not allow, and to see that a pod has the memory for one. */
const ATTACH_RULES: PolicyRule[] = [
  policyRule("", ["pods/ephemeralcontainers"], ["patch"]),
  policyRule("metrics.k8s.io", ["pods"], ["get"]),
];

/** The agent gets each of these rules only if the installing user has it. */
export const OPTIONAL_RULES: PolicyRule[] = [
  // For `--via pod`: to follow a Service's pods, link to their routers, and find the pods of a workload.
  policyRule("", ["pods"], ["watch"]),
  policyRule("", ["pods/portforward"], ["create"]),
  policyRule("apps", ["deployments", "statefulsets", "daemonsets"], ["get"]),
  ...ATTACH_RULES,
  // For `--via istio` and `--via gateway`.
  policyRule("networking.istio.io", ["virtualservices"], ["list", "watch", ...WRITE]),
  policyRule("gateway.networking.k8s.io", ["httproutes"], ["list", "watch", ...WRITE]),
];

/** Lists the optional rules that an install tries to grant. `attach` is false after `--no-attach`. */
export function wantedOptionalRules(attach: boolean): PolicyRule[] {
  return OPTIONAL_RULES.filter((rule) => attach || !ATTACH_RULES.includes(rule));
}

/** What an agent may do with routers: nothing, link to those that are in pods already, or attach them as well. */
export type RouterAccess = "none" | "link" | "attach";

export function routerAccessOf(rules: Pick<PolicyRule, "resources" | "verbs">[]): RouterAccess {
  const has = (names: string[], name: string): boolean => names.includes(name) || names.includes("*");
  const may = (verb: string, resource: string): boolean =>
    rules.some(({ resources, verbs }) => has(resources, resource) && has(verbs, verb));
  if (!may("watch", "pods") || !may("create", "pods/portforward")) return "none";
  return may("patch", "pods/ephemeralcontainers") ? "attach" : "link";
}

/** Lists what the agent may do in each namespace that it serves. `optionalRules` is a subset of OPTIONAL_RULES. */
export function agentRules({
  slices,
  optionalRules = [],
}: {
  slices: boolean;
  optionalRules?: PolicyRule[] | undefined;
}): PolicyRule[] {
  return [
    policyRule("", ["services"], [...READ, ...WRITE]),
    policyRule("discovery.k8s.io", ["endpointslices"], slices ? [...READ, ...WRITE] : READ),
    policyRule("", ["pods"], ["get", "list"]),
    policyRule("networking.k8s.io", ["networkpolicies", "ingresses"], ["list"]),
    ...optionalRules,
  ];
}

/**
 * Lets the agent read its own binding. Outside its own namespace, it makes that binding the owner of its
 * EndpointSlices.
 */
export function ownBindingRule({ resource, name }: ResourceRef): PolicyRule {
  return { ...policyRule("rbac.authorization.k8s.io", [resource.plural], ["get"]), resourceNames: [name] };
}

/** Allows watching one ConfigMap of tokens, and reading no other. */
export function tokensRule(configMap: string): PolicyRule {
  return { ...policyRule("", ["configmaps"], ["list", "watch"]), resourceNames: [configMap] };
}

/**
 * Names the roles that an agent in the namespace `home` needs. The first is always in `home`, where the agent looks for
 * its own pods. The others have `home` in their name, so that the roles of several agents do not collide.
 */
export function agentRoles(home: string, scope: AgentScope): RoleAndBinding[] {
  const name = agentRoleName(home);
  const local = (namespace: string, name: string): RoleAndBinding => ({
    role: { resource: ROLES, namespace, name },
    binding: { resource: ROLE_BINDINGS, namespace, name },
  });
  const global: RoleAndBinding = {
    role: { resource: CLUSTER_ROLES, namespace: "", name },
    binding: { resource: CLUSTER_ROLE_BINDINGS, namespace: "", name },
  };
  const others = scope === "all" ? [global] : scope.filter((each) => each !== home).map((each) => local(each, name));
  return [local(home, AGENT_NAME), ...others];
}

export function roleRefs({ role, binding }: RoleAndBinding): ResourceRef[] {
  return [binding, role];
}

export function writesSlices(role: RbacRole): boolean {
  const allowed = role.rules.filter(({ resources }) => resources.includes("endpointslices")).flatMap((r) => r.verbs);
  return allowed.includes("*") || WRITE.every((verb) => allowed.includes(verb));
}

/** Expands RBAC rules into single permissions that can be checked. `namespace` is "" for the whole cluster. */
export function permissionsOf(rules: PolicyRule[], namespace: string): ResourceAccess[] {
  return rules.flatMap(({ apiGroups, resources, verbs }) =>
    apiGroups.flatMap((group) =>
      resources.flatMap((resource) =>
        verbs.map((verb) => ({ verb, group, resource, namespace: namespace || undefined })),
      ),
    ),
  );
}

export async function missingPermissions(cluster: Cluster, needed: ResourceAccess[]): Promise<ResourceAccess[]> {
  const distinct = groupsOf(needed, (access) => `${access.verb} ${access.resource} ${describeNamespace(access)}`).map(
    ([first]) => first,
  );
  const allowed = await Promise.all(distinct.map((access) => cluster.can(access)));
  return distinct.filter((_, index) => !allowed[index]);
}

/**
 * Resolves to undefined if the user may `create` pods/portforward, which is all that a tunnel needs. With only `get`, a
 * port-forward still opens as a WebSocket before Kubernetes 1.35. `isBarred` means that the user has neither.
 */
export async function missingPortForwardPermission(
  cluster: Cluster,
  namespace: string,
): Promise<{ missing: ResourceAccess[]; isBarred: boolean } | undefined> {
  const to = (verb: string): ResourceAccess => ({ verb, group: "", resource: "pods/portforward", namespace });
  const [mayCreate, mayGet] = await Promise.all([cluster.can(to("create")), cluster.can(to("get"))]);
  return mayCreate ? undefined : { missing: [to("create")], isBarred: !mayGet };
}

/**
 * Builds the error "Cannot ACTION: you may not …", where `action` is a phrase such as "install the agent". It names up
 * to `maxKinds` kinds of object, and counts the remaining permissions.
 */
export function missingPermissionsError(
  action: string,
  missing: ResourceAccess[],
  hint: string,
  maxKinds = MAX_NAMED_KINDS,
): UserError {
  const kinds = groupsOf(missing, (access) => `${access.resource} ${describeNamespace(access)}`);
  const named = kinds.slice(0, maxKinds).map((group) => ({
    verbs: group.map(({ verb }) => verb).join("/"),
    resource: group[0].resource,
    location: describeNamespace(group[0]),
  }));
  const phrases = groupsOf(named, ({ location }) => location).map((here) => {
    const alike = groupsOf(here, ({ verbs }) => verbs);
    const actions = alike.map((group) => `${group[0].verbs} ${group.map(({ resource }) => resource).join(", ")}`);
    return `${actions.join(" or ")} ${here[0].location}`;
  });
  const rest = kinds.slice(maxKinds).flat().length;
  const more = rest > 0 ? `, and lack ${rest} more ${rest === 1 ? "permission" : "permissions"}` : "";
  return new UserError(`Cannot ${action}: you may not ${phrases.join("; ")}${more}.`, { hint, code: "missing-right" });
}

function describeNamespace({ namespace }: ResourceAccess): string {
  return namespace ? `in namespace "${namespace}"` : "across the cluster";
}

function groupsOf<T>(items: T[], keyOf: (item: T) => string): [T, ...T[]][] {
  return [...groupBy(items, keyOf).values()];
}
