import { AGENT_NAME, SHARED_AGENT_NAMESPACE } from "../../kube/agent-pod.ts";
import { type Access, type Cluster, hasStatus, unlessForbidden } from "../../kube/cluster.ts";
import { DEPLOYMENTS, type KubeObject, PODS, type Resource } from "../../kube/objects.ts";
import { accessTo } from "../../kube/paths.ts";
import { UserError } from "../../util/errors.ts";
import { suggest } from "../../util/suggest.ts";
import { AGENT_LABELS, installedAs } from "./deployment.ts";
import {
  checkEntrances,
  type EntranceOptions,
  type Entrances,
  entranceObjects,
  entranceRefs,
  settleEntrances,
} from "./entrances.ts";
import { agentIn, agentObjects } from "./manifest.ts";
import { holds, replacing } from "./merge.ts";
import { BINDINGS, CONFIG_MAPS, keyOf, NAMESPACES, type Ref, ROLES, type Role, type Wanted } from "./resources.ts";
import {
  accessesOf,
  agentRules,
  MESH_RULES,
  missingRights,
  type PolicyRule,
  refusal,
  SLICE_WRITES,
  writesSlices,
} from "./rights.ts";
import { type AgentScope, type Grant, grantsOf, normalScope, refsOf } from "./scope.ts";

export interface InstallOptions extends EntranceOptions {
  /** Where the agent lives; see `agentHome`. */
  namespace: string;
  /** Left out, these two stay as they are installed. */
  namespaces?: AgentScope | undefined;
  image?: string | undefined;
  /** Left out, the agent gets the right to write EndpointSlices if it has it already or the user can grant it. */
  slices?: boolean | undefined;
  /** In place of the built agent. */
  code?: string | undefined;
}

/** An object to create, or to patch if it was there `before`. */
export interface Step extends Wanted {
  before: KubeObject | undefined;
}

export interface Plan {
  steps: Step[];
  slices: boolean;
  meshes: PolicyRule[];
  /** What only the agent that is being replaced still needs. */
  oldCode: Ref[];
  oldRights: Ref[];
  oldEntrances: Ref[];
  entrances: Entrances;
}

const OPENSHIFT_USERS = "openshift.io/sa.scc.uid-range";
const HINT = "Ask an admin to run `devtunnel agent install`, or to apply the output of `devtunnel agent manifest`.";

/** Works out what must change, and that the user may do all of it. It changes nothing. */
export async function planInstall(cluster: Cluster, options: InstallOptions, code: string): Promise<Plan> {
  const { namespace, relayToken } = options;
  normalScope(namespace, options.namespaces);
  const own = <T extends KubeObject>(resource: Resource<T>): Promise<T | undefined> =>
    unlessForbidden(cluster.get(resource, namespace, AGENT_NAME));
  const [deployment, role, binding, configMaps = []] = await Promise.all([
    own(DEPLOYMENTS),
    own(ROLES),
    own(BINDINGS),
    unlessForbidden(cluster.list(CONFIG_MAPS, { namespace, labels: AGENT_LABELS })),
  ]);
  const installed = deployment && installedAs(deployment.spec.template, namespace);
  const scope = normalScope(namespace, options.namespaces ?? installed?.scope);
  const grants = grantsOf(namespace, scope);
  const entrances = settleEntrances(options, installed);
  const hasSlices = role !== undefined && binding !== undefined && writesSlices(role);
  const [slices, meshes, home] = await Promise.all([
    options.slices ?? (hasSlices || mayGrant(cluster, grants, SLICE_WRITES)),
    meshRules(cluster, grants, binding && role),
    readNamespace(cluster, namespace),
    ...(scope === "all" ? [] : scope)
      .filter((name) => name !== namespace)
      .map((name) => requireNamespace(cluster, name)),
  ]);
  if (home === "missing" && namespace !== SHARED_AGENT_NAMESPACE) throw await noSuchNamespace(cluster, namespace);
  await checkEntrances(cluster, namespace, entrances, relayToken);

  const openShift = typeof home === "object" && OPENSHIFT_USERS in home.metadata.annotations;
  const image = options.image ?? installed?.image;
  const wanted = agentObjects({
    namespace,
    namespaces: scope,
    image,
    slices,
    meshes,
    code,
    openShift,
    ...entrances,
    relayToken,
  }).filter(({ resource }) => resource !== NAMESPACES || home === "missing");
  const agent = agentIn(namespace);
  const former = entranceObjects(agent, installed ?? {});
  const surveyed = await Promise.all(wanted.map((object) => survey(cluster, object, former)));
  const steps = surveyed.flatMap(({ step }) => step ?? []);
  const unwanted = (ref: Ref): boolean =>
    ![...wanted, ...entranceRefs(agent, entrances)].some((object) => keyOf(object) === keyOf(ref));
  const plan: Plan = {
    steps,
    slices,
    meshes,
    oldCode: configMaps.map(({ metadata: { name } }) => ({ resource: CONFIG_MAPS, namespace, name })).filter(unwanted),
    oldRights: (installed ? grantsOf(namespace, installed.scope) : []).flatMap(refsOf).filter(unwanted),
    oldEntrances: entranceRefs(agent, installed ?? {}).filter(unwanted),
    entrances,
  };
  const unread = surveyed.flatMap(({ unread }) => unread ?? []);
  const missing = await missingRights(cluster, [...rightsFor(plan, grants, namespace), ...unread]);
  if (missing.length > 0) throw refusal(`${installed ? "upgrade" : "install"} the agent`, missing, HINT);
  return plan;
}

/** `former` has the objects from which an upgrade may have to take fields away. */
async function survey(cluster: Cluster, object: Wanted, former: Wanted[]): Promise<{ step?: Step; unread?: Access }> {
  try {
    const before = await cluster.get(object.resource, object.namespace, object.name);
    const old = before && former.find((each) => keyOf(each) === keyOf(object));
    const body = replacing(old?.body ?? {}, object.body);
    // A ConfigMap's name vouches for its content, whose compressed form may differ.
    const upToDate = before && (object.resource === CONFIG_MAPS || holds(before, contentOf(body)));
    return upToDate ? {} : { step: { ...object, body, before } };
  } catch (error) {
    if (!hasStatus(error, 403)) throw error;
    return { step: { ...object, before: undefined }, unread: accessTo("get", object.resource, object.namespace) };
  }
}

function contentOf(body: object): object {
  return Object.fromEntries(Object.entries(body).filter(([key]) => key !== "apiVersion" && key !== "kind"));
}

function rightsFor(
  { steps, slices, meshes, oldCode, oldRights, oldEntrances }: Plan,
  grants: Grant[],
  namespace: string,
): Access[] {
  const written = new Set(steps.map(keyOf));
  const granted = grants.filter((grant) => refsOf(grant).some((ref) => written.has(keyOf(ref))));
  return [
    // What is created must be deleted again if the install fails.
    ...steps.flatMap((step) =>
      (step.before ? ["patch"] : ["create", "delete"]).map((verb) => accessTo(verb, step.resource, step.namespace)),
    ),
    ...[...oldCode, ...oldRights, ...oldEntrances].map((ref) => accessTo("delete", ref.resource, ref.namespace)),
    accessTo("list", PODS, namespace),
    // Kubernetes lets nobody grant a right that they lack.
    ...granted.flatMap(({ role }) => accessesOf(agentRules({ slices, meshes }), role.namespace)),
  ];
}

/** Those that the agent has already, or that the user can grant. */
async function meshRules(cluster: Cluster, grants: Grant[], role: Role | undefined): Promise<PolicyRule[]> {
  const granted = await Promise.all(
    MESH_RULES.map((rule) => role?.rules.some((held) => holds(held, rule)) || mayGrant(cluster, grants, rule)),
  );
  return MESH_RULES.filter((_, index) => granted[index]);
}

async function mayGrant(cluster: Cluster, grants: Grant[], rule: PolicyRule): Promise<boolean> {
  const needed = grants.flatMap(({ role }) => accessesOf([rule], role.namespace));
  return (await missingRights(cluster, needed)).length === 0;
}

async function readNamespace(cluster: Cluster, name: string): Promise<KubeObject | "missing" | "hidden"> {
  const read = cluster.get(NAMESPACES, "", name).then((namespace) => namespace ?? ("missing" as const));
  return (await unlessForbidden(read)) ?? "hidden";
}

async function requireNamespace(cluster: Cluster, name: string): Promise<void> {
  if ((await readNamespace(cluster, name)) === "missing") throw await noSuchNamespace(cluster, name);
}

async function noSuchNamespace(cluster: Cluster, name: string): Promise<UserError> {
  const all = (await unlessForbidden(cluster.list(NAMESPACES, {}))) ?? [];
  const names = all.map(({ metadata }) => metadata.name);
  return new UserError(`There is no namespace "${name}".`, { hint: suggest(name, names), code: "not-found" });
}
