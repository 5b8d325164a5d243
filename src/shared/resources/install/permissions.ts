// Defines the agent's RBAC rules, and checks and explains which permissions the user lacks.
import type { Cluster, ResourceAccess } from "../../kube/cluster.ts";
import { UserError } from "../../util/errors.ts";
import { groupBy } from "../../util/group-by.ts";
import type { RbacRole, ResourceRef } from "../kinds.ts";

export interface PolicyRule {
  apiGroups: string[];
  resources: string[];
  verbs: string[];
  resourceNames?: string[];
}

const READ = ["get", "list", "watch"];
const WRITE = ["create", "patch", "delete"];
const MAX_NAMED_KINDS = 2;

export function policyRule(group: string, resources: string[], verbs: string[]): PolicyRule {
  return { apiGroups: [group], resources, verbs };
}

/** Kubernetes' built-in `admin` role lacks this permission, so a namespace's admin cannot grant it to the agent. */
export const SLICE_WRITES: PolicyRule = policyRule("discovery.k8s.io", ["endpointslices"], WRITE);

/** The rules for `--via istio` and `--via gateway`. The agent gets each only if the installing user has it. */
export const MESH_RULES: PolicyRule[] = [
  policyRule("networking.istio.io", ["virtualservices"], ["list", "watch", ...WRITE]),
  policyRule("gateway.networking.k8s.io", ["httproutes"], ["list", "watch", ...WRITE]),
];

/** Lists what the agent may do in each namespace that it serves. `meshes` is a subset of MESH_RULES. */
export function agentRules({
  slices,
  meshes = [],
}: {
  slices: boolean;
  meshes?: PolicyRule[] | undefined;
}): PolicyRule[] {
  return [
    policyRule("", ["services"], [...READ, ...WRITE]),
    policyRule("discovery.k8s.io", ["endpointslices"], slices ? [...READ, ...WRITE] : READ),
    policyRule("", ["pods"], ["get", "list"]),
    policyRule("networking.k8s.io", ["networkpolicies", "ingresses"], ["list"]),
    ...meshes,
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
  const more = rest > 0 ? `, and lack ${rest} more ${rest === 1 ? "right" : "rights"}` : "";
  return new UserError(`Cannot ${action}: you may not ${phrases.join("; ")}${more}.`, { hint, code: "missing-right" });
}

function describeNamespace({ namespace }: ResourceAccess): string {
  return namespace ? `in namespace "${namespace}"` : "across the cluster";
}

function groupsOf<T>(items: T[], keyOf: (item: T) => string): [T, ...T[]][] {
  return [...groupBy(items, keyOf).values()];
}
