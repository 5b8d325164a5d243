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

/** What Kubernetes' own `admin` role lacks, and so cannot grant. */
export const SLICE_WRITES: PolicyRule = policyRule("discovery.k8s.io", ["endpointslices"], WRITE);

/** For `--via istio` and `--via gateway`. Each is granted only by someone who has it. */
export const MESH_RULES: PolicyRule[] = [
  policyRule("networking.istio.io", ["virtualservices"], ["list", "watch", ...WRITE]),
  policyRule("gateway.networking.k8s.io", ["httproutes"], ["list", "watch", ...WRITE]),
];

/** What the agent may do in each namespace that it serves. `meshes` holds some of MESH_RULES. */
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

/** Outside its own namespace the agent reads its binding, which it makes the owner of its slices there. */
export function ownBindingRule({ resource, name }: ResourceRef): PolicyRule {
  return { ...policyRule("rbac.authorization.k8s.io", [resource.plural], ["get"]), resourceNames: [name] };
}

/** To follow one ConfigMap of tokens, and read no other. */
export function tokensRule(configMap: string): PolicyRule {
  return { ...policyRule("", ["configmaps"], ["list", "watch"]), resourceNames: [configMap] };
}

export function writesSlices(role: RbacRole): boolean {
  const allowed = role.rules.filter(({ resources }) => resources.includes("endpointslices")).flatMap((r) => r.verbs);
  return allowed.includes("*") || WRITE.every((verb) => allowed.includes(verb));
}

/** Each right that `rules` hold. `namespace` is "" for the whole cluster. */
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
 * Nothing for a user who may `create` on pods/portforward, which is all that a tunnel needs. With `get` alone it opens
 * as a WebSocket, but only before Kubernetes 1.35; with neither, it `isBarred`.
 */
export async function missingPortForwardPermission(
  cluster: Cluster,
  namespace: string,
): Promise<{ missing: ResourceAccess[]; isBarred: boolean } | undefined> {
  const to = (verb: string): ResourceAccess => ({ verb, group: "", resource: "pods/portforward", namespace });
  const [mayCreate, mayGet] = await Promise.all([cluster.can(to("create")), cluster.can(to("get"))]);
  return mayCreate ? undefined : { missing: [to("create")], isBarred: !mayGet };
}

/** `action` is what cannot be done: "install the agent". It names `most` kinds of object, and counts the rest. */
export function missingPermissionsError(
  action: string,
  missing: ResourceAccess[],
  hint: string,
  most = MAX_NAMED_KINDS,
): UserError {
  const kinds = groupsOf(missing, (access) => `${access.resource} ${describeNamespace(access)}`);
  const named = kinds.slice(0, most).map((group) => ({
    verbs: group.map(({ verb }) => verb).join("/"),
    resource: group[0].resource,
    place: describeNamespace(group[0]),
  }));
  const phrases = groupsOf(named, ({ place }) => place).map((here) => {
    const alike = groupsOf(here, ({ verbs }) => verbs);
    const deeds = alike.map((group) => `${group[0].verbs} ${group.map(({ resource }) => resource).join(", ")}`);
    return `${deeds.join(" or ")} ${here[0].place}`;
  });
  const rest = kinds.slice(most).flat().length;
  const more = rest > 0 ? `, and lack ${rest} more ${rest === 1 ? "right" : "rights"}` : "";
  return new UserError(`Cannot ${action}: you may not ${phrases.join("; ")}${more}.`, { hint, code: "missing-right" });
}

function describeNamespace({ namespace }: ResourceAccess): string {
  return namespace ? `in namespace "${namespace}"` : "across the cluster";
}

function groupsOf<T>(items: T[], keyOf: (item: T) => string): [T, ...T[]][] {
  return [...groupBy(items, keyOf).values()];
}
