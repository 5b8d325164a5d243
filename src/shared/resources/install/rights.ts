import type { Access, Cluster } from "../../kube/cluster.ts";
import { UserError } from "../../util/errors.ts";
import { groupBy } from "../../util/group-by.ts";
import type { Ref, Role } from "./resources.ts";

export interface PolicyRule {
  apiGroups: string[];
  resources: string[];
  verbs: string[];
  resourceNames?: string[];
}

const READ = ["get", "list", "watch"];
const WRITE = ["create", "patch", "delete"];
const MOST_NAMED = 2;

export function rule(group: string, resources: string[], verbs: string[]): PolicyRule {
  return { apiGroups: [group], resources, verbs };
}

/** What Kubernetes' own `admin` role lacks, and so cannot grant. */
export const SLICE_WRITES: PolicyRule = rule("discovery.k8s.io", ["endpointslices"], WRITE);

/** For `--via istio` and `--via gateway`. Each is granted only by someone who has it. */
export const MESH_RULES: PolicyRule[] = [
  rule("networking.istio.io", ["virtualservices"], ["list", "watch", ...WRITE]),
  rule("gateway.networking.k8s.io", ["httproutes"], ["list", "watch", ...WRITE]),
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
    rule("", ["services"], [...READ, ...WRITE]),
    rule("discovery.k8s.io", ["endpointslices"], slices ? [...READ, ...WRITE] : READ),
    rule("", ["pods"], ["get", "list"]),
    rule("networking.k8s.io", ["networkpolicies", "ingresses"], ["list"]),
    ...meshes,
  ];
}

/** Outside its own namespace the agent reads its binding, which it makes the owner of its slices there. */
export function ownBindingRule({ resource, name }: Ref): PolicyRule {
  return { ...rule("rbac.authorization.k8s.io", [resource.plural], ["get"]), resourceNames: [name] };
}

/** To follow one ConfigMap of tokens, and read no other. */
export function tokensRule(configMap: string): PolicyRule {
  return { ...rule("", ["configmaps"], ["list", "watch"]), resourceNames: [configMap] };
}

export function writesSlices(role: Role): boolean {
  const allowed = role.rules.filter(({ resources }) => resources.includes("endpointslices")).flatMap((r) => r.verbs);
  return allowed.includes("*") || WRITE.every((verb) => allowed.includes(verb));
}

/** Each right that `rules` hold. `namespace` is "" for the whole cluster. */
export function accessesOf(rules: PolicyRule[], namespace: string): Access[] {
  return rules.flatMap(({ apiGroups, resources, verbs }) =>
    apiGroups.flatMap((group) =>
      resources.flatMap((resource) =>
        verbs.map((verb) => ({ verb, group, resource, namespace: namespace || undefined })),
      ),
    ),
  );
}

export async function missingRights(cluster: Cluster, needed: Access[]): Promise<Access[]> {
  const distinct = groupsOf(needed, (access) => `${access.verb} ${access.resource} ${placeOf(access)}`).map(
    ([first]) => first,
  );
  const allowed = await Promise.all(distinct.map((access) => cluster.can(access)));
  return distinct.filter((_, index) => !allowed[index]);
}

/**
 * Nothing for a user who may `create` on pods/portforward, which is all that a tunnel needs. With `get` alone it opens
 * as a WebSocket, but only before Kubernetes 1.35; with neither, it `isBarred`.
 */
export async function portForwardLack(
  cluster: Cluster,
  namespace: string,
): Promise<{ missing: Access[]; isBarred: boolean } | undefined> {
  const to = (verb: string): Access => ({ verb, group: "", resource: "pods/portforward", namespace });
  const [mayCreate, mayGet] = await Promise.all([cluster.can(to("create")), cluster.can(to("get"))]);
  return mayCreate ? undefined : { missing: [to("create")], isBarred: !mayGet };
}

/** `action` is what cannot be done: "install the agent". It names `most` kinds of object, and counts the rest. */
export function refusal(action: string, missing: Access[], hint: string, most = MOST_NAMED): UserError {
  const kinds = groupsOf(missing, (access) => `${access.resource} ${placeOf(access)}`);
  const named = kinds.slice(0, most).map((group) => ({
    verbs: group.map(({ verb }) => verb).join("/"),
    resource: group[0].resource,
    place: placeOf(group[0]),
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

function placeOf({ namespace }: Access): string {
  return namespace ? `in namespace "${namespace}"` : "across the cluster";
}

function groupsOf<T>(items: T[], keyOf: (item: T) => string): [T, ...T[]][] {
  return [...groupBy(items, keyOf).values()];
}
