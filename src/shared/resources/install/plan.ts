// Compares the objects that the agent needs with those in the cluster, and works out the writes that are missing.
import { AGENT_NAME, SHARED_AGENT_NAMESPACE } from "../../kube/agent-constants.ts";
import { type Cluster, hasStatus, type ResourceAccess, unlessForbidden } from "../../kube/cluster.ts";
import { isJsonObject } from "../../kube/merge-patch.ts";
import { DEPLOYMENTS, type KubeObject, PODS, type Resource } from "../../kube/objects.ts";
import { accessTo } from "../../kube/paths.ts";
import { UserError } from "../../util/errors.ts";
import { suggest } from "../../util/suggest.ts";
import type { AgentScope } from "../agent-settings.ts";
import { CONFIG_MAPS, NAMESPACES, type RbacRole, ROLE_BINDINGS, ROLES } from "../kinds.ts";
import {
  agentExposureObjects,
  agentExposureRefs,
  checkExposureSettings,
  type ExposureOptions,
  type ExposureSettings,
  resolveExposureSettings,
} from "./agent-exposure.ts";
import { AGENT_LABELS, installedSettings } from "./deployment.ts";
import { agentInstallation, desiredAgentObjects } from "./manifest.ts";
import { normalizeScope } from "./namespaces.ts";
import { type DesiredObject, objectKey, type ResourceRef } from "./objects.ts";
import {
  agentRoles,
  agentRules,
  missingPermissions,
  missingPermissionsError,
  type PolicyRule,
  permissionsOf,
  type RoleAndBinding,
  roleRefs,
  SLICE_WRITES,
  wantedOptionalRules,
  writesSlices,
} from "./permissions.ts";

export interface InstallOptions extends ExposureOptions {
  /** The namespace that the agent runs in; see `chooseAgentNamespace`. */
  namespace: string;
  /** If `namespaces`, `image`, `nftImage` or `attach` is left out, it stays as it is installed. */
  namespaces?: AgentScope | undefined;
  image?: string | undefined;
  nftImage?: string | undefined;
  /** If this is false, the agent does not get the permission to attach routers, and loses it if it has it. */
  attach?: boolean | undefined;
  /**
   * Whether the agent may write EndpointSlices. By default it may if it could already, or if the user can grant that.
   */
  slices?: boolean | undefined;
  /** Code to install in place of the agent's built bundle. */
  code?: string | undefined;
}

/** An object to create or, if `before` holds its current state, to patch. */
export interface InstallStep extends DesiredObject {
  before: KubeObject | undefined;
}

export interface InstallPlan {
  steps: InstallStep[];
  slices: boolean;
  optionalRules: PolicyRule[];
  /** These three list the objects that only the old agent needs. They are deleted once the new one is ready. */
  oldCode: ResourceRef[];
  oldRbac: ResourceRef[];
  oldExposure: ResourceRef[];
  exposureSettings: ExposureSettings;
}

const OPENSHIFT_USERS = "openshift.io/sa.scc.uid-range";
const HINT = "Ask an admin to run `devtunnel agent install`, or to apply the output of `devtunnel agent manifest`.";

/** Works out what an install must change, and throws unless the user may do all of it. It changes nothing. */
export async function planInstall(cluster: Cluster, options: InstallOptions, code: string): Promise<InstallPlan> {
  const { namespace, relayToken } = options;
  normalizeScope(namespace, options.namespaces);
  const own = <T extends KubeObject>(resource: Resource<T>): Promise<T | undefined> =>
    unlessForbidden(cluster.get(resource, namespace, AGENT_NAME));
  const [deployment, role, binding, configMaps = []] = await Promise.all([
    own(DEPLOYMENTS),
    own(ROLES),
    own(ROLE_BINDINGS),
    unlessForbidden(cluster.list(CONFIG_MAPS, { namespace, labels: AGENT_LABELS })),
  ]);
  const installed = deployment && installedSettings(deployment.spec.template, namespace);
  const scope = normalizeScope(namespace, options.namespaces ?? installed?.scope);
  const roles = agentRoles(namespace, scope);
  const exposureSettings = resolveExposureSettings(options, installed);
  const hasSlices = role !== undefined && binding !== undefined && writesSlices(role);
  const attach = options.attach ?? installed?.attach ?? true;
  const [slices, optionalRules, home] = await Promise.all([
    options.slices ?? (hasSlices || mayGrant(cluster, roles, SLICE_WRITES)),
    chooseOptionalRules(cluster, roles, binding && role, wantedOptionalRules(attach)),
    readNamespace(cluster, namespace),
    ...(scope === "all" ? [] : scope)
      .filter((name) => name !== namespace)
      .map((name) => requireNamespace(cluster, name)),
  ]);
  if (home === "missing" && namespace !== SHARED_AGENT_NAMESPACE) throw await noSuchNamespace(cluster, namespace);
  await checkExposureSettings(cluster, namespace, exposureSettings, relayToken);

  const openShift = typeof home === "object" && isOpenShiftNamespace(home);
  const image = options.image ?? installed?.image;
  const wanted = desiredAgentObjects({
    namespace,
    namespaces: scope,
    image,
    nftImage: options.nftImage ?? installed?.nftImage,
    attach,
    slices,
    optionalRules,
    code,
    openShift,
    ...exposureSettings,
    relayToken,
  }).filter(({ resource }) => resource !== NAMESPACES || home === "missing");
  const agent = agentInstallation(namespace);
  const former = agentExposureObjects(agent, installed ?? {});
  const compared = await Promise.all(wanted.map((object) => planStep(cluster, object, former)));
  const steps = compared.flatMap(({ step }) => step ?? []);
  const unwanted = (ref: ResourceRef): boolean =>
    ![...wanted, ...agentExposureRefs(agent, exposureSettings)].some((object) => objectKey(object) === objectKey(ref));
  const plan: InstallPlan = {
    steps,
    slices,
    optionalRules,
    oldCode: configMaps.map(({ metadata: { name } }) => ({ resource: CONFIG_MAPS, namespace, name })).filter(unwanted),
    oldRbac: (installed ? agentRoles(namespace, installed.scope) : []).flatMap(roleRefs).filter(unwanted),
    oldExposure: agentExposureRefs(agent, installed ?? {}).filter(unwanted),
    exposureSettings,
  };
  const unread = compared.flatMap(({ unread }) => unread ?? []);
  const missing = await missingPermissions(cluster, [...permissionsFor(plan, roles, namespace), ...unread]);
  if (missing.length > 0)
    throw missingPermissionsError(`${installed ? "upgrade" : "install"} the agent`, missing, HINT);
  return plan;
}

/**
 * Compares one desired object with the cluster, and returns a step if they differ. `former` holds the objects that the
 * installed settings would give, so that the patch can remove the fields that are no longer wanted.
 */
async function planStep(
  cluster: Cluster,
  object: DesiredObject,
  former: DesiredObject[],
): Promise<{ step?: InstallStep; unread?: ResourceAccess }> {
  try {
    const before = await cluster.get(object.resource, object.namespace, object.name);
    const old = before && former.find((each) => objectKey(each) === objectKey(object));
    const body = replacementPatch(old?.body ?? {}, object.body);
    // The ConfigMap's name has a hash of the code, so its content need not be compared. The compressed bytes may
    // differ.
    const upToDate = before && (object.resource === CONFIG_MAPS || hasFields(before, contentOf(body)));
    return upToDate ? {} : { step: { ...object, body, before } };
  } catch (error) {
    if (!hasStatus(error, 403)) throw error;
    return { step: { ...object, before: undefined }, unread: accessTo("get", object.resource, object.namespace) };
  }
}

/** Whether `actual` has every value in `wanted`. It may have more fields, because the API server fills in defaults. */
function hasFields(actual: unknown, wanted: unknown): boolean {
  if (Array.isArray(wanted)) {
    return (
      Array.isArray(actual) &&
      actual.length === wanted.length &&
      wanted.every((item, index) => hasFields(actual[index], item))
    );
  }
  if (isJsonObject(wanted)) {
    return isJsonObject(actual) && Object.entries(wanted).every(([key, value]) => hasFields(actual[key], value));
  }
  return (actual ?? null) === wanted;
}

/** Builds a JSON merge patch that sets the fields of `wanted`, and deletes those that only `former` has. */
function replacementPatch(former: object, wanted: object): object {
  const patch = new Map(Object.entries(wanted));
  for (const [key, old] of Object.entries(former)) {
    const next: unknown = patch.get(key);
    // Other tools add annotations too, so ours are deleted one by one, even when we no longer want any.
    const patchesEachKey = isJsonObject(old) && (isJsonObject(next) || key === "annotations");
    patch.set(key, patchesEachKey ? replacementPatch(old, next ?? {}) : (next ?? null));
  }
  return Object.fromEntries(patch);
}

function contentOf(body: object): object {
  return Object.fromEntries(Object.entries(body).filter(([key]) => key !== "apiVersion" && key !== "kind"));
}

function permissionsFor(
  { steps, slices, optionalRules, oldCode, oldRbac, oldExposure }: InstallPlan,
  roles: RoleAndBinding[],
  namespace: string,
): ResourceAccess[] {
  const written = new Set(steps.map(objectKey));
  const granted = roles.filter((pair) => roleRefs(pair).some((ref) => written.has(objectKey(ref))));
  return [
    // Creating an object also needs `delete`, for the rollback if the install fails.
    ...steps.flatMap((step) =>
      (step.before ? ["patch"] : ["create", "delete"]).map((verb) => accessTo(verb, step.resource, step.namespace)),
    ),
    ...[...oldCode, ...oldRbac, ...oldExposure].map((ref) => accessTo("delete", ref.resource, ref.namespace)),
    accessTo("list", PODS, namespace),
    // Kubernetes lets nobody grant a permission that they lack themselves.
    ...granted.flatMap(({ role }) => permissionsOf(agentRules({ slices, optionalRules }), role.namespace)),
  ];
}

/**
 * Picks those of `wanted` that the agent has already, or that the user can grant. To add a rule, the user must hold
 * everything else in the role too. If they do not, the role stays as it is, and they can still upgrade the agent.
 */
async function chooseOptionalRules(
  cluster: Cluster,
  roles: RoleAndBinding[],
  role: RbacRole | undefined,
  wanted: PolicyRule[],
): Promise<PolicyRule[]> {
  const held = wanted.filter((rule) => role?.rules.some((each) => hasFields(each, rule)));
  if (held.length === wanted.length) return held;
  const kept = role && writesSlices(role) ? [...held, SLICE_WRITES] : held;
  const granted = await Promise.all(
    [...wanted, SLICE_WRITES].map(async (rule) => (await mayGrant(cluster, roles, rule)) && rule),
  );
  return kept.every((rule) => granted.includes(rule)) ? wanted.filter((rule) => granted.includes(rule)) : held;
}

async function mayGrant(cluster: Cluster, roles: RoleAndBinding[], rule: PolicyRule): Promise<boolean> {
  const needed = roles.flatMap(({ role }) => permissionsOf([rule], role.namespace));
  return (await missingPermissions(cluster, needed)).length === 0;
}

export function isOpenShiftNamespace(namespace: KubeObject | undefined): boolean {
  return namespace !== undefined && OPENSHIFT_USERS in namespace.metadata.annotations;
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
